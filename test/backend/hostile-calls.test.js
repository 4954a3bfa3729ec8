import * as tf from "@tensorflow/tfjs";
import fc from "fast-check";
import { fused, toStorage } from "trencadis";
import { expect, test } from "vitest";
import { adamUpdate, writeTokens } from "../../src/backend/index.js";
import { linearCrossEntropy } from "../../src/backend/fused/head-loss.js";
import { int8Product } from "../../src/backend/fused/int8.js";
import { blockAmax, dequantize, quantize } from "../../src/backend/fused/quantize.js";
import { recur } from "../../src/backend/fused/recurrent.js";
import { score } from "../../src/backend/fused/scores.js";
import { rowLogSumExp, shardLossGradient } from "../../src/backend/fused/shard-loss.js";
import { addon, integers, normal } from "./helpers.js";

/** Real calls of the kernels, with their buffers kept alive, for the fuzzer to damage. */
function recordCalls() {
  const calls = [];
  const real = { ...addon };
  const bookkeeping = ["allocate", "release", "read", "write"];
  for (const name of Object.keys(real).filter((each) => !bookkeeping.includes(each))) {
    addon[name] = (...args) => (calls.push({ name, args }), real[name](...args));
  }
  addon.release = () => {};
  try {
    const [images, filter, ids] = [normal([2, 5, 4, 2]), normal([2, 2, 2, 2]), integers([3], 2)];
    const loss = (x, f) => {
      const rows = tf.reshape(tf.transpose(tf.conv2d(x, f, 2, "same"), [0, 3, 1, 2]), [4, 6]);
      const pooled = tf.avgPool(tf.maxPool(tf.depthwiseConv2d(x, f, 1, "same"), 2, 1, "valid"), 2, 2, "same");
      const mixed = fused.attention(fused.rotary(x, normal([5, 1]), normal([5, 1])), x, x, { causal: true });
      const hidden = fused.layerNorm(fused.swiGlu(rows, rows), normal([6]), normal([6]));
      const logits = tf.softmax(fused.linear(tf.gather(hidden, ids), rows, normal([4])));
      const chosen = tf.where(tf.greater(x, 0), tf.batchNorm(x, [0, 0], [1, 1], [0, 0], [1, 1]), tf.exp(x));
      return tf.addN([
        fused.crossEntropy(logits, tf.argMax(logits, 1)),
        ...[pooled, mixed, chosen].map((y) => tf.sum(y)),
      ]);
    };
    const [gradient] = tf.grads(loss)([images, filter]);
    const [parameter, firstMoment, secondMoment] = [1, 2, 3].map((seed) => tf.variable(normal(images.shape, seed)));
    adamUpdate(
      { parameter, firstMoment, secondMoment, gradient },
      { lr: 1, beta1: 0, beta2: 0, eps: 1, weightDecay: 0, step: 1 },
    );
    const matrix = toStorage(normal([5, 6]), "bfloat16");
    const scales = blockAmax(matrix, [2, 4]);
    dequantize(
      quantize(matrix, scales, { storage: "float8_e4m3", max: 448, scale: 1, block: [2, 4] }).data,
      scales,
      [2, 4],
      "float16",
    );
    writeTokens(tf.variable(normal([2, 9, 4, 2])), images, 3);
    tf.grads((x, f) => tf.conv2d(x, f, 1, "same"))([normal([3, 3, 11, 2]), filter]);
    tf.sum(tf.add(ids, ids));
    tf.grad((x) => tf.cumsum(tf.image.resizeBilinear(x, [3, 7]), 1))(images);
    for (const x of [normal([2, 40]), integers([2, 40], 9)]) tf.topk(tf.cumsum(x, 1, true, true), 2);
    for (const method of ["bilinear", "nearest"]) tf.image.cropAndResize(images, normal([3, 4]), ids, [2, 3], method);
    const optimizer = tf.train.rmsprop(0.1, 0.9, 0.5, 1e-7, true);
    for (let step = 0; step < 2; step++) optimizer.applyGradients({ [parameter.name]: gradient });
    for (const name of ["poisson", "categoricalCrossentropy"]) tf.grad((p) => score(name, matrix, p))(normal([5, 6]));
    tf.grad((p) => score("sparseCategoricalCrossentropy", ids, p))(normal([3, 2]));
    const restricted = { mask: integers([2, 5], 2), window: 2, dropout: 0.5 };
    tf.grad((x) => fused.dropout(fused.attention(x, x, x, restricted), 0.5))(images);
    tf.grad((x) => fused.attention(x, x, x, { packed: [2, 3] }))(normal([1, 5, 4, 2]));
    const [weight, bias, mean, variance] = [1, 2, 3, 4].map((seed) => tf.variable(normal([2], seed), false));
    const fusing = { training: true, residual: images, activation: "relu" };
    tf.grad((x) => fused.batchNorm(x, { weight, bias, mean, variance }, fusing))(images);
    for (const [kind, gates, states] of [
      ["GRUCell", 3, 1],
      ["LSTMCell", 4, 2],
    ]) {
      const cell = { kind, activation: "tanh", gateActivation: "sigmoid" };
      const given = { kernel: normal([2, 2 * gates]), initial: normal([states, 5, 2]), factors: normal([5, 2]) };
      tf.grad((x) => recur(cell, { x, ...given, mask: tf.ones([3, 5], "bool") }))(normal([3, 5, 2 * gates]));
    }
    tf.grads((x, f) => tf.depthwiseConv2d(x, f, 2, "same"))([images, filter]);
    int8Product({ a: matrix, b: normal([6, 7]), bias: normal([7]) }, { output: "bfloat16" });
    const tied = (table) => linearCrossEntropy(tf.gather(table, ids), table, undefined, ids);
    tf.grad(tied)(normal([9, 2]));
    shardLossGradient(normal([3, 2]), ids, rowLogSumExp(normal([3, 2])), 2);
    fused.attention(normal([2, 1, 4, 2]), images, images, { length: 3 });
  } finally {
    Object.assign(addon, real);
  }
  return calls;
}

const ODD_NUMBERS = [
  0,
  1,
  2,
  3,
  7,
  -1,
  -5,
  0.5,
  2 ** 23,
  2 ** 31,
  2 ** 32,
  2 ** 44,
  -(2 ** 44),
  2 ** 53,
  1e300,
  NaN,
  Infinity,
];

test("a replay makes its calls, and refuses damaged ones", () => {
  const x = tf.tensor([1, -2]);
  const codeOf = (name) => Object.keys(addon).indexOf(name);
  const replay = (...numbers) => {
    const buffers = Int32Array.of(0, tf.backend().handleOf(x), 0);
    addon.replay(new Uint8Array(Float64Array.from([codeOf("allocate"), 0, 2, 2, ...numbers]).buffer), buffers);
    return buffers[2];
  };
  const doubled = new Float32Array(2);
  addon.read(replay(codeOf("convert"), 1, 2, codeOf("binary"), 0, 2, 1, 2, 1, 1, 1, 2, 1, 1), doubled);
  expect([...doubled]).toEqual([2, -4]);

  const [inUse] = addon.memoryCounters();
  expect(() => replay(codeOf("convert"), 1)).toThrow("an argument is missing");
  expect(() => replay(codeOf("convert"), 1, 3)).toThrow("does not exist");
  expect(() => replay(codeOf("binary"), 0, 2, 2 ** 40)).toThrow("out of range");
  expect(() => replay(codeOf("release"), 1)).toThrow("only its own");
  expect(() => replay(codeOf("allocate"), 0, 2, 1)).toThrow("taken");
  expect(() => replay(codeOf("replay"), 0)).toThrow("only numbers");
  expect(() => replay(1000)).toThrow("out of range");
  expect(() => addon.replay(new Uint8Array(7), new Int32Array(1))).toThrow("size");
  expect(addon.memoryCounters()[0]).toBe(inUse);
});

test("damaged arguments give an error or a result, never a crash", () => {
  const calls = recordCalls();
  expect(new Set(calls.map(({ name }) => name)).size).toBeGreaterThanOrEqual(30);
  const number = fc.oneof(fc.constantFrom(...ODD_NUMBERS), fc.nat(400));
  const junk = fc.constantFrom(undefined, null, "1", true, {}, [], [[]], 1n, new Float64Array(2));
  const damage = fc.tuple(fc.nat(), fc.nat(), fc.oneof({ arbitrary: number, weight: 6 }, junk));
  const outcomes = { accepted: 0, refused: 0 };
  const attempt = ({ name, args }, changes) => {
    const damaged = structuredClone(args);
    for (const [at, within, value] of changes) {
      const target = damaged[at % args.length];
      if (Array.isArray(target) && typeof value === "number") target[within % (target.length + 1)] = value;
      else damaged[at % args.length] = structuredClone(value);
    }
    try {
      addon[name](...damaged);
      outcomes.accepted++;
    } catch (error) {
      expect(error.message).toMatch(`Native ${name}: `);
      outcomes.refused++;
    }
  };
  fc.assert(fc.property(fc.constantFrom(...calls), fc.array(damage, { minLength: 1, maxLength: 3 }), attempt), {
    seed: 1,
    numRuns: 30000,
  });
  expect(Math.min(outcomes.accepted, outcomes.refused)).toBeGreaterThan(1000);
});

test("a buffer cannot be used after its release, or released in the middle of a call", () => {
  const [x, y] = [addon.allocate(0, 4), addon.allocate(0, 4)];
  expect(() => addon.read(x, new Float32Array(3))).toThrow(/size does not match/);
  const strides = Object.defineProperty([0], 0, { get: () => (addon.release(x), 1) });
  expect(() => addon.copy([4], x, 0, strides, y, 0, [1])).toThrow(/inside another native call/);
  addon.release(x);
  expect(() => addon.release(x)).toThrow(/does not exist/);
  expect(() => addon.convert(x, y)).toThrow(/does not exist/);
});
