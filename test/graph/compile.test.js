import * as tf from "@tensorflow/tfjs";
import { afterEach, expect, test, vi } from "vitest";
import { autocast, checkpointed, compile, explain, nn, observeKernels, optim, seedEverything } from "trencadis";
import { Trainer, TrainingModule, useEngine, VisionTransformer } from "trencadis";
import { attention, errorOf, fusionsOf, gelu, layerNorm, random } from "./helpers.js";

const [x, gain, shift] = [random(4, 16), random(16), random(16)];
const stockRandom = Math.random;
afterEach(() => {
  Math.random = stockRandom;
  vi.restoreAllMocks();
});

const expectClose = (actual, expected) => expect(errorOf(actual.dataSync(), expected.dataSync())).toBeLessThan(1e-5);

test("JavaScript runs on every call, so shapes, branches, attributes and closures may change", () => {
  const state = { calls: 0, eps: 0.1, weight: gain };
  const fn = (a) => {
    const y = a.mul(a.square().mean(-1, true).add(state.eps).rsqrt()).mul(state.weight);
    return state.usesGelu ? gelu(y) : y;
  };
  const compiled = compile((a) => (state.calls++, fn(a)));
  for (const [change, input] of [
    [{}, x],
    [{ eps: 5 }, x],
    [{ weight: shift }, random(3, 2, 16)],
    [{ usesGelu: true }, x],
  ]) {
    Object.assign(state, change);
    expectClose(compiled(input), fn(input));
  }
  expect([state.calls, explain(compiled)]).toEqual([4, { fusions: { rms_norm: 1, gelu: 1 }, graphBreaks: [] }]);
});

test("an op sees its inputs as they were when it was called", () => {
  const weight = tf.variable(gain.add(0));
  const optimizer = new optim.AdamW([weight], { lr: 1 });
  const y = compile((a) => {
    const input = a.abs();
    const before = layerNorm(input, weight, shift);
    input.dispose();
    optimizer.step(new Map([[weight, gain]]));
    weight.assign(weight.mul(2));
    return before;
  })(x);
  expectClose(y, layerNorm(x.abs(), gain, shift));
});

test("an inner value is right whether it is returned, or stashed and used after the call", () => {
  const stash = {};
  const fn = (a) => a.mul(0.5).mul((stash.curve = a.div(Math.SQRT2).erf()).add(1));
  const compiled = compile(fn);
  const gradient = (run) => tf.grad((a) => run(a).add(stash.curve.square()))(x);
  expectClose(gradient(compiled), gradient(fn));
  expect(explain(compiled).fusions).toEqual({ gelu: 1 });
  const both = compile((a) => [fn(a), stash.curve]);
  expectClose(both(x)[1], x.div(Math.SQRT2).erf());
  expect(explain(both).fusions).toEqual({});
});

test("reading values gives a reason, or fails under fullgraph", () => {
  const warn = vi.spyOn(console, "warn").mockImplementation(() => {});
  const fn = (a) => (a.square().sum().dataSync()[0] > 0 ? gelu(a) : a);
  const compiled = compile(fn);
  expectClose(compiled(x), gelu(x));
  const reason = /values are read at .*compile\.test\.js:\d+/;
  expect(explain(compiled)).toEqual({ fusions: { gelu: 1 }, graphBreaks: [expect.stringMatching(reason)] });
  expect(warn.mock.calls).toEqual([[expect.stringMatching(reason)]]);
  const { numTensors } = tf.memory();
  expect(() => tf.tidy(() => compile(fn, { fullgraph: true })(x))).toThrow(reason);
  expect(tf.memory().numTensors).toBe(numTensors);
});

test("second derivatives and other engines run eagerly, and say why", () => {
  vi.spyOn(console, "warn").mockImplementation(() => {});
  const compiled = compile(gelu);
  expectClose(tf.grad(tf.grad(compiled))(x), tf.grad(tf.grad(gelu))(x));
  expect(explain(compiled).graphBreaks).toEqual([expect.stringContaining("second derivative")]);
  useEngine("tfjs");
  try {
    expectClose(compiled(x), gelu(x));
    expect(explain(compiled).graphBreaks).toEqual([expect.stringContaining("native engine")]);
  } finally {
    useEngine("native");
  }
});

test("a custom gradient is kept, even around a pattern", () => {
  const reversed = tf.customGrad((a) => ({ value: gelu(a), gradFunc: (dy) => dy.neg() }));
  expect(fusionsOf((a, g) => reversed(layerNorm(a, g, g)).mul(2), [x, gain])).toEqual({ layer_norm: 1 });
});

test("gradients can be taken inside, of a value that has not been computed yet", () => {
  const fn = (a) => tf.grad(gelu)(a.mul(2).clone());
  const compiled = compile(fn);
  expectClose(compiled(x), fn(x));
  expect(explain(compiled).fusions).toEqual({ gelu: 1 });
});

test("an autocast scope inside holds for its ops, wherever they come to run", () => {
  const weight = random(16, 16);
  const fn = (a) => {
    const lowered = autocast({}, () => a.matMul(weight));
    const exact = a.matMul(weight).add(shift);
    return autocast({ dtype: "float16" }, () => tf.dropout(lowered.add(gain).sub(exact), 0.5, undefined, 1));
  };
  expect(fusionsOf(fn, [x], { tolerance: 1e-3 })).toEqual({ dense: 1 });
});

test("checkpointed activations are fused again when they are recomputed", () => {
  const fn = (a, g) => checkpointed((input) => gelu(layerNorm(input, g, g)), [a.mul(2).reshape(a.shape)]);
  expect(fusionsOf(fn, [x, gain])).toEqual({ layer_norm: 2, gelu: 2 });
});

test("a long chain of ops neither overflows the stack nor piles up", () => {
  const { numTensors } = tf.memory();
  let most = 0;
  const y = compile((a) => {
    for (let i = 0; i < 5000; i++) {
      const next = a.add(1);
      if (i > 0) a.dispose();
      a = next;
      most = Math.max(most, tf.memory().numTensors - numTensors);
    }
    return a;
  })(tf.zeros([1]));
  expect(y.arraySync()).toEqual([5000]);
  expect(most).toBeLessThan(2100);
});

test("a bad shape throws where it is written", () => {
  const fn = (a) => {
    expect(() => a.matMul(a)).toThrow("inner shapes");
    expect(() => a.reshape([3, 3])).toThrow();
    return a;
  };
  compile(fn)(x);
  expect(() => compile({})).toThrow("compile needs a function");
  expect(() => explain(fn)).toThrow("compile() returned");
});

test("a stock model's own layers are compiled, also under model.fit", async () => {
  class Gelu extends tf.layers.Layer {
    static className = "Gelu";
    call = ([a]) => gelu(a);
  }
  const losses = async (prepare) => {
    const kernelInitializer = tf.initializers.glorotUniform({ seed: 1 });
    const layers = [tf.layers.dense({ units: 16, inputShape: [16], kernelInitializer }), new Gelu({})];
    const model = prepare(tf.sequential({ layers }));
    model.compile({ optimizer: "sgd", loss: "meanSquaredError" });
    return { model, curve: (await model.fit(x, x, { epochs: 3, shuffle: false, verbose: 0 })).history.loss };
  };
  const [eager, compiled] = [await losses((model) => model), await losses(compile)];
  expect(errorOf(compiled.curve, eager.curve)).toBeLessThan(1e-5);
  expect(explain(compiled.model).fusions).toEqual({ gelu: 1 });
});

class Mixed extends TrainingModule {
  qkv = new nn.Linear(16, 48);
  norm = tf.layers.batchNormalization();
  out = new nn.Linear(16, 16);
  last = new nn.Linear(16, 16);
  trainingStep({ xs }) {
    const [q, k, v] = tf.split(this.qkv.forward(xs).reshape([1, 4, 6, 8]), 3, 2);
    const hidden = this.norm.apply(attention(q, k, v).reshape([4, 16]), { training: true });
    const y = this.last.forward(gelu(this.out.forward(tf.dropout(hidden, 0.3))));
    const loss = tf.losses.meanSquaredError(xs, y);
    this.log("train_loss", loss);
    return loss;
  }
  configureOptimizers() {
    return new optim.SGD(this.parameters(), { lr: 0.05 });
  }
}

async function fit(make, batch, options) {
  vi.spyOn(console, "error").mockImplementation(() => {});
  seedEverything(3);
  const model = make();
  const quiet = { logger: false, enableCheckpointing: false, enableProgressBar: false };
  const trainer = new Trainer({ maxEpochs: 1, ...quiet, ...options });
  const [curve, tensors, kernels] = [[], [], new Set()];
  trainer.on("trainBatchEnd", () => {
    curve.push(trainer.callbackMetrics.train_loss);
    tensors.push(tf.memory().numTensors);
  });
  const stop = observeKernels(({ name }) => kernels.add(name));
  await trainer.fit(model, { train: Array(6).fill(batch) }).finally(stop);
  expect(tensors.at(-1)).toBe(tensors[2]);
  return { model, curve, kernels, state: Object.values(model.stateDict()).flatMap((t) => [...t.dataSync()]) };
}

// The tolerances are a few roundings of each format.
test.each([
  ["32-true", 1e-5],
  ["bf16-mixed", 2 ** -6],
  ["fp8", 2 ** -4],
])("the Trainer learns the same with dropout and batch norm in %s", async (precision, tolerance) => {
  const run = (options) => fit(() => new Mixed(), { xs: x }, { precision, ...options });
  const [eager, compiled] = [await run({}), await run({ compile: { fullgraph: true } })];
  expect(explain(compiled.model)).toEqual({ fusions: { attention: 1, gelu: 1 }, graphBreaks: [] });
  expect(compiled.kernels.has("Quantize")).toBe(precision === "fp8");
  expect(errorOf(compiled.curve, eager.curve)).toBeLessThan(tolerance);
  expect(errorOf(compiled.state, eager.state)).toBeLessThan(tolerance);
});

test("the vision transformer has the same loss curve compiled, with and without checkpointing", async () => {
  const options = { inputShape: [8, 8, 1], patchSize: 4, hiddenSize: 16, mlpSize: 32, numLayers: 2, dropout: 0.1 };
  const batch = { xs: random(4, 8, 8, 1), ys: tf.tensor1d([1, 2, 3, 4], "int32") };
  const make = () => new VisionTransformer(options);
  const [eager, compiled] = [await fit(make, batch), await fit(make, batch, { compile: true })];
  expect(eager.curve.at(-1)).toBeLessThan(eager.curve[0]);
  expect(errorOf(compiled.curve, eager.curve)).toBeLessThan(1e-5);
  expect(explain(compiled.model).fusions).toEqual({ dense: 13, layer_norm: 5, attention: 2, gelu: 2 });
  const low = { precision: "bf16-mixed" };
  const curves = [await fit(make, batch, { ...low, compile: true }), await fit(make, batch, low)];
  expect(errorOf(...curves.map(({ curve }) => curve))).toBeLessThan(2 ** -6);
  const saving = (model) => (model.checkpointActivations("features.*"), model);
  const recomputed = await fit(() => compile(saving(make())), batch);
  expect(errorOf(recomputed.curve, eager.curve)).toBeLessThan(1e-5);
  expect(["Softmax", "Erf"].filter((name) => recomputed.kernels.has(name))).toEqual([]);
  expect(() => new VisionTransformer({ inputShape: [28, 28, 1], patchSize: 5 })).toThrow("must divide 28");
});
