import * as tf from "@tensorflow/tfjs";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { autocast, compile, fused, observeKernels, registerPattern, storageOf } from "trencadis";
import { attention, byHead, fusionsOf, gelu, layerNorm, lowerTriangle, random } from "./helpers.js";

const [x, gain, shift] = [random(2, 5, 6), random(6), random(6)];
const [kernel, bias] = [random(6, 4), random(4)];
const [image, filter] = [random(2, 6, 5, 3), random(3, 3, 3, 4)];
const qkv = [1, 2, 3].map(() => random(2, 5, 3, 4));
const flat = [1, 2, 3].map(() => random(2, 5, 4));
const [logits, labels] = [random(4, 7), tf.tensor1d([0, 6, 3, 3], "int32")];
const oneHot = tf.oneHot(labels, 7).toFloat();
const future = tf.sub(1, lowerTriangle(5));
const ROOT = Math.sqrt(2 / Math.PI);
const mean = (a) => a.mean(-1, true);
const masked = (mask) => [(q, k, v) => attention(q, k, v, mask), qkv];

// prettier-ignore
const SPELLINGS = {
  gelu: {
    "erf": [gelu, [x]],
    "erf, halved inside": [(a) => a.mul(tf.add(0.5, tf.mul(0.5, tf.erf(a.mul(Math.SQRT1_2))))), [x]],
    "erf, divided by a tensor's root": [(a) => tf.erf(a.div(tf.sqrt(2))).add(1).mul(a).div(2), [x]],
    "tanh with pow": [(a) => tf.mul(0.5, a).mul(tf.tanh(a.add(a.pow(3).mul(0.044715)).mul(ROOT)).add(1)), [x]],
    "tanh with products": [(a) => a.mul(a).mul(a).mul(0.044715).add(a).mul(0.7978845608).tanh().add(1).mul(0.5).mul(a), [x]],
    "tanh, factored": [(a) => a.mul(0.5).mul(a.mul(ROOT).mul(a.square().mul(0.044715).add(1)).tanh().add(1)), [x]],
    "of a product, as a gate": [(a, b) => gelu(a.mul(b)).mul(a), [x, gain]],
  },
  layer_norm: {
    "moments": [layerNorm, [x, gain, shift]],
    "means and rsqrt": [(a, g, b) => { const c = a.sub(mean(a)); return b.add(g.mul(c.mul(mean(c.mul(c)).add(1e-6).rsqrt()))); }, [x, gain, shift]],
    "squaredDifference, no bias": [(a, g) => a.sub(mean(a)).mul(g.div(mean(a.squaredDifference(mean(a))).add(0.1).sqrt())), [x, gain]],
    "sums, no parameters": [(a) => { const c = a.sub(a.sum(2).div(6).expandDims(-1)); return c.mul(mean(c.pow(2)).add(1e-3).pow(-0.5)); }, [x]],
    "before a residual": [(a, g, b) => layerNorm(a, g.reshape([1, 1, 6]), b).add(a), [x, gain, shift]],
  },
  rms_norm: {
    "rsqrt": [(a, g) => a.mul(mean(a.square()).add(1e-6).rsqrt()).mul(g), [x, gain]],
    "sqrt, then a bias": [(a, g, b) => g.mul(a.div(tf.add(0.5, mean(a.mul(a))).sqrt())).add(b), [x, gain, shift]],
  },
  attention: {
    "heads and transposes": [attention, qkv],
    "a transposed key, another scale": [(q, k, v) => byHead(q).matMul(byHead(k).transpose([0, 1, 3, 2])).mul(0.3).softmax().matMul(byHead(v)), qkv],
    "a scaled query": [(q, k, v) => byHead(q).mul(0.5).matMul(k.transpose([0, 2, 3, 1])).softmax().matMul(byHead(v)), qkv],
    "heads first": [(q, k, v) => byHead(q.matMul(k, false, true).softmax().matMul(v)), qkv],
    "one head": [(q, k, v) => q.matMul(k.transpose([0, 2, 1])).div(2).softmax().matMul(v), flat],
    "fewer queries than keys": [attention, [random(2, 3, 3, 4), ...qkv.slice(1)]],
    "an added mask": masked((scores) => scores.add(future.mul(-1e9))),
    "a subtracted mask made on the spot": masked((scores) => scores.sub(tf.sub(1, lowerTriangle(5)).mul(1e10))),
    "where": masked((scores) => tf.where(lowerTriangle(5).toBool(), scores, -Infinity)),
    "where, the other way round": masked((scores) => tf.where(future.equal(1), tf.fill([5, 5], -1e9), scores)),
  },
  cross_entropy: {
    "logSoftmax": [(z, y) => tf.oneHot(y, 7).mul(z.logSoftmax()).sum(-1).mean().neg(), [logits, labels]],
    "log of softmax, summed": [(z) => z.softmax().log().mul(oneHot).neg().sum(), [logits]],
    "the mean of all entries": [(z) => z.logSoftmax().mul(oneHot).mean().mul(-3), [logits]],
    "tf.losses": [(z, y) => tf.losses.softmaxCrossEntropy(tf.oneHot(y, 7), z), [logits, labels]],
  },
  dense: {
    "a bias": [(a, w, b) => a.matMul(w).add(b), [x, kernel, bias]],
    "relu": [(a, w, b) => b.add(a.matMul(w)).relu(), [x, kernel, bias]],
    "relu alone": [(a, w) => a.matMul(w).relu(), [x, kernel]],
    "reshapes": [(a, w, b) => a.reshape([-1, 6]).matMul(w).reshape([2, 5, 4]).add(b).reshape([2, 20]).relu(), [x, kernel, bias]],
    "a transposed weight": [(a, w, b) => a.matMul(w, false, true).add(b).relu(), [x, random(4, 6), bias]],
    "another activation": [(a, w, b) => a.matMul(w).add(b).sigmoid(), [x, kernel, bias]],
  },
  conv2d: {
    "a bias and relu": [(a, f, b) => tf.conv2d(a, f, 2, "same").add(b).relu(), [image, filter, bias]],
    "one image": [(a, f, b) => tf.conv2d(a, f, 1, "valid").add(b), [random(6, 5, 3), filter, bias]],
  },
};

describe.each(Object.entries(SPELLINGS))("%s", (name, spellings) => {
  test.each(Object.entries(spellings))("is found and keeps its gradients: %s", (_, [fn, inputs]) => {
    expect(fusionsOf(fn, inputs)).toEqual({ [name]: 1 });
  });
});

// prettier-ignore
const LOOKALIKES = {
  "GELU with another constant": [(a) => a.mul(0.5).mul(a.div(1.4).erf().add(1)), [x]],
  "GELU's gate on another tensor": [(a, b) => b.mul(0.5).mul(a.div(Math.SQRT2).erf().add(1)), [x, random(2, 5, 6)]],
  "a norm over another axis": [(a) => a.mul(a.square().mean(1, true).add(1e-6).rsqrt()), [x]],
  "a norm that broadcasts along rows": [(a) => a.mul(a.square().mean(-1).add(1e-6).rsqrt()), [random(6, 6)]],
  "epsilon outside the root": [(a) => a.div(mean(a.square()).sqrt().add(0.1)), [x]],
  "an epsilon that needs a gradient": [(a, eps) => a.mul(mean(a.square()).add(eps).rsqrt()).add(eps.mul(0)), [x, tf.scalar(0.5)]],
  "a mask that is not causal": masked((scores) => scores.add(future.transpose().mul(-1e9))),
  "a mild mask": masked((scores) => scores.add(future.mul(-3))),
  "a learned bias that is zero for now": [(q, k, v, b) => attention(q, k, v, (s) => s.add(b.add(future.mul(-1e9)))), [...qkv, tf.zeros([5, 5])]],
  "a learned temperature": [(q, k, v, t) => q.matMul(k, false, true).mul(t).softmax().matMul(v), [...flat, tf.scalar(0.5)]],
  "attention weights that are used twice": [(q, k, v) => { const p = q.matMul(k, false, true).softmax(); return p.matMul(v).add(p.square().sum()); }, flat],
  "smoothed labels": [(z) => tf.losses.softmaxCrossEntropy(oneHot, z, undefined, 0.1), [logits]],
  "a label of -1": [(z) => tf.oneHot([0, -1, 2, 3], 7).mul(z.logSoftmax()).sum(), [logits]],
  "targets that need a gradient": [(z, y) => y.mul(z.logSoftmax()).sum().neg(), [logits, oneHot]],
  "a bias along another axis": [(a, w, b) => a.matMul(w).reshape([4, 10]).add(b), [x, kernel, random(10)]],
  "a product added to itself": [(a, w) => { const y = a.matMul(w); return y.add(y); }, [random(1, 6), kernel]],
};

test.each(Object.entries(LOOKALIKES))("a lookalike is left alone: %s", (_, [fn, inputs]) => {
  expect(fusionsOf(fn, inputs)).toEqual({});
});

test.each([{ dtype: "bfloat16" }, { dtype: "float16" }, { device: "gaudi2" }])(
  "under autocast, results keep their storage: %o",
  (options) => {
    const within = (run) => autocast(options, run);
    for (const [name, spellings] of Object.entries(SPELLINGS)) {
      const [fn, inputs] = Object.values(spellings)[0];
      // Fused kernels skip the rounding of inner values, and bfloat16 has 8 bits.
      const fusions = fusionsOf(fn, inputs, { within, tolerance: 2 ** -5 });
      expect(fusions, name).toEqual(name === "conv2d" ? {} : { [name]: 1 });
    }
    expect(fusionsOf(...SPELLINGS.dense["a transposed weight"], { within, tolerance: 2 ** -5 })).toEqual({ dense: 1 });
  },
);

test("a value that only 16-bit products can still read is stored in 16 bits, with the same numbers", () => {
  const [input, matrix, row] = [random(4, 6), random(6, 6), random(6)];
  for (const make of [() => gelu(input), () => layerNorm(input, row, row), () => input.matMul(matrix).add(row)]) {
    const outcome = (finish) => {
      const read = [];
      const stop = observeKernels(({ name, inputs }) => name === "BatchMatMul" && read.push(storageOf(inputs[0])));
      const fn = () => autocast({}, () => tf.tidy(() => finish(make())));
      const [y] = compile(fn)();
      stop();
      return { read, values: y.arraySync() };
    };
    const times = (hidden) => hidden.transpose().matMul(input);
    const alone = outcome((hidden) => [times(hidden)]);
    expect(alone.read).toEqual(["bfloat16"]);
    expect(outcome((hidden) => [times(hidden), hidden])).toEqual({ ...alone, read: ["float32"] });
    expect(outcome((hidden) => [times(hidden), hidden.mul(3)])).toEqual({ ...alone, read: ["float32"] });
  }
});

test("the first call already runs the fused kernels, forward and backward, and nothing else", () => {
  const dy = tf.ones([2, 5, 3, 4]);
  const kernels = [];
  const stop = observeKernels(({ name }) => kernels.push(name));
  tf.tidy(() => tf.grads(compile((q, k, v) => gelu(attention(q, k, v))))(qkv, dy));
  stop();
  expect(kernels.filter((name) => name !== "Identity")).toEqual(["Attention", "Gelu", "GeluGrad", "AttentionGrad"]);
});

test("any mix of patterns, with values shared between them, keeps its results and gradients", () => {
  const square = random(6, 6).div(3);
  const STEPS = [
    (a) => gelu(a),
    (a, _, g) => layerNorm(a, g, g),
    (a, b) => a.mul(mean(b.square()).add(1).rsqrt()),
    (a, _, g) => a.matMul(square).add(g),
    (a) => a.matMul(square),
    (a, _, g) => a.add(g),
    (a, b) => a.add(b),
    (a, b) => a.mul(b).tanh(),
    (a) => a.mul(0.5),
    (a) => a.sub(mean(a)),
    (a) => a.reshape([10, 6]).clone().reshape(x.shape),
    (a, b) => a.matMul(b, false, true).div(6).softmax().matMul(b),
    (a) => tf.tidy(() => gelu(a).reverse(1)),
  ];
  const step = fc.tuple(fc.nat(STEPS.length - 1), fc.nat(1), fc.nat(3));
  const property = fc.property(fc.array(step, { minLength: 2, maxLength: 8 }), (steps) => {
    const program = (input, g) => {
      const values = [input];
      for (const [op, ...back] of steps) values.unshift(STEPS[op](...back.map((i) => values[i] ?? input), g));
      return values[0].add(g.mul(input));
    };
    fusionsOf(program, [x, gain], { tolerance: 1e-4 });
  });
  fc.assert(property, { seed: 7, numRuns: 100 });
});

test("a registered pattern is replaced at any shape, until it is removed", () => {
  const gated = (a, b) => a.mul(a.sigmoid()).mul(b);
  const options = { name: "swiglu", pattern: gated, exampleInputs: [bias, bias], replacement: fused.swiGlu };
  const remove = registerPattern(options);
  expect(() => registerPattern(options)).toThrow("is taken");
  expect(fusionsOf((a, b) => gated(a, b).add(1), flat.slice(1))).toEqual({ swiglu: 1 });
  expect(fusionsOf((a, b) => b.mul(a.sigmoid()).mul(b), flat.slice(1))).toEqual({});
  remove();
  expect(fusionsOf(gated, flat.slice(1))).toEqual({});
});

test("a registered pattern's axes and numbers follow the shapes at hand", () => {
  const pattern = (a) => a.sum(a.rank - 1).div(a.shape.at(-1));
  const remove = registerPattern({ name: "mean", pattern, exampleInputs: [logits], replacement: (a) => a.mean(-1) });
  expect(fusionsOf(pattern, [x])).toEqual({ mean: 1 });
  expect(fusionsOf((a) => a.sum(1).div(7), [x])).toEqual({});
  remove();
});

test("a pattern that cannot work is refused", () => {
  const register = (pattern, replacement = tf.abs) =>
    registerPattern({ name: "bad", pattern, replacement, exampleInputs: [x] });
  expect(() => register((a) => a.mul(gain))).toThrow("Make it an input");
  expect(() => register((a) => tf.split(a, 2)[0])).toThrow("several results");
  const remove = register(tf.exp, tf.sum);
  expect(() => compile(tf.exp)(x)).toThrow('"bad" gave float32 [] where its pattern gives float32 [2,5,6]');
  remove();
});
