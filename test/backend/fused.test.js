import * as tf from "@tensorflow/tfjs";
import fc from "fast-check";
import { autocast, fused, storageOf, toStorage } from "trencadis";
import { expect, test } from "vitest";
import { NO_COLUMN, rowLogSumExp, shardLossGradient } from "../../src/backend/fused/shard-loss.js";
import { adamUpdate, sumOfSquares, writeTokens } from "../../src/backend/index.js";
import { ALONE } from "../../src/distributed/index.js";
import { shardedCrossEntropy } from "../../src/distributed/tensor-parallel/cross-entropy.js";
import { describeEngines, describePaths, expectClose, expectSameAsTfjs, integers, normal } from "./helpers.js";

const width = fc.constantFrom(1, 7, 16, 33, 130);
const forAll = (...args) => fc.assert(fc.property(...args), { seed: 8, numRuns: 6 });

/** On tfjs, each fused op is its plain definition. In 16 bits, a few roundings may differ. */
function expectFused(fn, inputs, tolerance = 2e-5) {
  expectSameAsTfjs(fn, inputs, { gradients: true, tolerance });
  for (const [dtype, bound] of [
    ["bfloat16", 2 ** -6],
    ["float16", 2 ** -9],
  ]) {
    expectSameAsTfjs((...tensors) => autocast({ dtype }, () => fn(...tensors)), inputs, {
      gradients: true,
      tolerance: bound,
    });
  }
}

describePaths("fused kernels", () => {
  test("linear", () => {
    forAll(width, width, fc.constantFrom([], [3], [2, 5]), (inputs, outputs, rows) => {
      expectFused(fused.linear, () => [normal([...rows, inputs]), normal([outputs, inputs], 2), normal([outputs], 3)]);
    });
  });

  test.each([
    { why: "one query", batch: 2, queries: 1, keys: 9, heads: 2, keyHeads: 1, size: 8, causal: true },
    { why: "grouped heads and tails", batch: 2, queries: 7, keys: 7, heads: 6, keyHeads: 3, size: 5, causal: true },
    { why: "several bands", batch: 1, queries: 131, keys: 131, heads: 2, keyHeads: 1, size: 16, causal: true },
    { why: "a prefix of keys", batch: 1, queries: 50, keys: 75, heads: 1, keyHeads: 1, size: 34, causal: true },
    { why: "no mask and wide heads", batch: 1, queries: 67, keys: 19, heads: 2, keyHeads: 2, size: 70, causal: false },
  ])("attention with $why", ({ batch, queries, keys, heads, keyHeads, size, causal }) => {
    const inputs = () => [
      normal([batch, queries, heads, size]),
      ...[2, 3].map((seed) => normal([batch, keys, keyHeads, size], seed)),
    ];
    expectFused((q, k, v) => fused.attention(q, k, v, { causal }), inputs);
  });

  test("RMS and layer normalization", () => {
    forAll(fc.constantFrom(7, 16, 33, 130), fc.constantFrom(2, 300), (n, rows) => {
      const inputs = () => [tf.add(normal([rows, n]), 1), normal([n], 2), normal([n], 3)];
      expectFused((x, weight, bias) => [fused.rmsNorm(x, weight), fused.layerNorm(x, weight, bias)], inputs);
    });
  });

  test("a shard's passes give its part of the whole cross-entropy's gradient", () => {
    forAll(width, width, (held, others) => {
      const [rows, classes] = [37, held + others];
      const [logits, labels] = [tf.mul(normal([rows, classes]), 4), integers([rows], classes)];
      const whole = tf.grad((x) => tf.losses.softmaxCrossEntropy(tf.oneHot(labels, classes), x))(logits);
      const shard = tf.slice(logits, [0, 0], [rows, held]);
      expectClose(rowLogSumExp(shard), tf.logSumExp(shard, 1), 2e-6);
      const mass = tf.exp(tf.sub(rowLogSumExp(shard), rowLogSumExp(logits)));
      const columns = tf.where(tf.less(labels, held), labels, tf.fill([rows], NO_COLUMN, "int32"));
      expectClose(shardLossGradient(shard, columns, mass, 1 / rows), tf.slice(whole, [0, 0], [rows, held]), 2e-5);
      expect(storageOf(shardLossGradient(toStorage(shard, "bfloat16"), columns, mass, 1))).toBe("bfloat16");
    });
  });

  test("rotary embedding", () => {
    forAll(width, (half) => {
      const rotate = (x) => fused.rotary(x, normal([5, half], 2), normal([5, half], 3));
      expectFused(rotate, () => [normal([2, 5, 3, 2 * half])]);
    });
  });

  test("SwiGLU and GELU", () => {
    const inputs = () => [normal([3, 701], 1, 3), normal([3, 701], 2)];
    expectFused((a, b) => [fused.swiGlu(a, b), fused.gelu(a), fused.gelu(b, { approximate: "tanh" })], inputs);
  });

  test("embedding with repeated ids", () => {
    forAll(width, (n) => expectFused(fused.embedding, () => [normal([11, n]), integers([3, 100], 11)]));
  });

  test("cross-entropy with ignored labels", () => {
    forAll(fc.constantFrom(2, 7, 16, 1100), (classes) => {
      const labels = () => tf.concat([integers([2, 9], classes), tf.fill([2, 2], -100, "int32")], 1);
      expectFused(
        (logits, ids) => tf.mul(fused.crossEntropy(logits, ids), 3),
        () => [normal([2, 11, classes], 1, 4), labels()],
      );
    });
  });

  test("AdamW and the sum of squares", () => {
    const steps = (start, gradient) => {
      const [parameter, firstMoment, secondMoment] = [start, tf.zerosLike(start), tf.zerosLike(start)].map((x) =>
        tf.variable(x),
      );
      for (const step of [1, 2, 3]) {
        const settings = {
          lr: 0.1,
          beta1: 0.9,
          beta2: 0.99,
          eps: 1e-8,
          weightDecay: 0.1,
          step,
          gradientScale: 1 / step,
        };
        adamUpdate({ parameter, firstMoment, secondMoment, gradient }, settings);
      }
      // `start` shares its data with the variable, and must come out unchanged.
      const results = [start, parameter, firstMoment, secondMoment].map((x) => tf.clone(x));
      tf.dispose([parameter, firstMoment, secondMoment]);
      return [...results, tf.scalar(sumOfSquares([start, gradient]))];
    };
    expectSameAsTfjs(steps, () => [normal([33, 601]), normal([33, 601], 2)], { tolerance: 2e-5 });
    // As in an embedding, where most rows get no gradient.
    const fewRows = () => tf.mul(normal([33, 601], 2), tf.oneHot([3, 4, 32], 33).sum(0).expandDims(1).toFloat());
    expectSameAsTfjs(steps, () => [normal([33, 601]), fewRows()], { tolerance: 2e-5 });
  });
});

describeEngines("fused ops", () => {
  test("attention over a partly filled cache equals attention over its tokens", () => {
    const [q, tokens] = [normal([2, 2, 4, 8]), toStorage(normal([2, 5, 2, 8], 2), "bfloat16")];
    const cache = tf.variable(toStorage(tf.fill([2, 9, 2, 8], NaN), "bfloat16"));
    tf.split(tokens, [3, 2], 1).forEach((part, i) => writeTokens(cache, part, 3 * i));
    expect(storageOf(cache)).toBe("bfloat16");
    expectClose(
      fused.attention(q, cache, cache, { causal: true, length: 5 }),
      fused.attention(q, tokens, tokens, { causal: true }),
      0,
    );
    expect(() => writeTokens(cache, tokens, 5)).toThrow(/do not fit a cache of \[2,9,2,8\] at position 5/);
  });

  test("cross-entropy is float32 under autocast, 0 without labels, and ignores masked classes", () => {
    const logits = tf.tensor([[0, -Infinity, 0]]);
    const loss = autocast({}, () => fused.crossEntropy(logits, tf.tensor([2], [1], "int32")));
    expect([storageOf(loss), loss.dataSync()[0]]).toEqual(["float32", expect.closeTo(Math.LN2, 6)]);
    expect(Math.abs(fused.crossEntropy(logits, tf.tensor([-100], [1], "int32")).dataSync()[0])).toBe(0);
  });

  test("a group of one rank gives the whole cross-entropy and its gradient", () => {
    const labels = tf.tensor([4, -100, 0, 2, 2, 1], [2, 3], "int32");
    const [sharded, whole] = [
      (x) => shardedCrossEntropy(x, labels, { group: ALONE, sizes: [5], ignoreIndex: -100 }),
      (x) => fused.crossEntropy(x, labels),
    ].map((loss) => tf.valueAndGrad((x) => tf.mul(loss(x), 3))(normal([2, 3, 5])));
    expectClose(sharded.value, whole.value, 2e-6);
    expectClose(sharded.grad, whole.grad, 2e-6);
  });

  test("a mistake names the op, the rule and the shapes", () => {
    expect(() => fused.linear(tf.ones([2, 3]), tf.ones([4, 5]))).toThrow(
      /linear needs .* x is float32 \[2,3\], weight is float32 \[4,5\]/,
    );
    expect(() => fused.attention(tf.ones([1, 2, 3, 4]), tf.ones([1, 2, 2, 4]), tf.ones([1, 2, 2, 4]))).toThrow(
      /G divides H/,
    );
    expect(() => fused.embedding(tf.ones([4, 2]), tf.tensor([4], [1], "int32"))).toThrow(
      /id 4 is out of range: it must be from 0 to 3/,
    );
    expect(() => fused.crossEntropy(tf.ones([1, 2]), tf.tensor([-1], [1], "int32"))).toThrow(
      /Label -1 is out of range/,
    );
  });
});
