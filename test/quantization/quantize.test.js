import * as tf from "@tensorflow/tfjs";
import fc from "fast-check";
import { afterEach, describe, expect, test, vi } from "vitest";
import {
  autocast,
  Float8DynamicActivationFloat8WeightConfig as Dynamic,
  Float8Tensor,
  Float8WeightOnlyConfig as WeightOnly,
  KernelPreference,
  Llama,
  memoryStats,
  nn,
  observeKernels,
  quantize,
  quantize_,
  QuantizedLinear,
  storageOf,
  useEngine,
} from "trencadis";
import { expectClose, moduleWith, namesOf, random, switchTo } from "../nn/helpers.js";
import { linearFrom, referenceTensors } from "./torchao-layer.js";

const SIZES = { vocab_size: 64, hidden_size: 64, intermediate_size: 128, num_hidden_layers: 1, num_attention_heads: 4 };

/** Row by row, since the rows differ in size by orders of magnitude. */
function expectRowsClose(actual, expected, tolerance) {
  const rows = actual.arraySync();
  expected.arraySync().forEach((row, i) => expectClose(rows[i], row, tolerance, `row ${i}`));
}

function kernelsRunBy(action) {
  const names = [];
  const stop = observeKernels(({ name }) => names.push(name));
  action();
  stop();
  return names;
}

afterEach(() => {
  useEngine("native");
  vi.restoreAllMocks();
});

describe.each([
  ["native", KernelPreference.NATIVE],
  ["native", KernelPreference.REFERENCE],
  ["tfjs", KernelPreference.AUTO],
])("on the %s engine with %s kernels", (engine, kernelPreference) => {
  test.each(["e4m3.row", "e4m3.tensor", "e5m2.row", "e5m2.tensor"])("%s has torchao's values and outputs", (name) => {
    switchTo(engine);
    const tensors = referenceTensors();
    const [format, granularity] = name.split(".");
    for (const [kind, Config] of Object.entries({ weight_only: WeightOnly, dynamic: Dynamic })) {
      const layer = quantize(linearFrom(tensors), new Config({ format, granularity, kernelPreference }));
      expect(layer.weight.fields.data.arraySync()).toEqual(tensors[`${name}.data`].arraySync());
      expect(layer.weight.fields.scale.dataSync()).toEqual(tensors[`${name}.scale`].dataSync());
      expectRowsClose(layer.forward(tensors.x), tensors[`${name}.${kind}`], 2e-6);
    }
  });
});

test("a quantized weight takes one byte a value, and its original is freed", () => {
  const empty = memoryStats().InUse;
  const layer = new nn.Linear(512, 256, { bias: false });
  expect(memoryStats().InUse - empty).toBe(4 * 512 * 256);
  quantize(layer, new WeightOnly());
  expect(memoryStats().InUse - empty).toBe(512 * 256 + 4 * 256);
  expect(layer.weight.bytes).toBe(512 * 256 + 4 * 256);
  layer.dispose();
  expect(memoryStats().InUse).toBe(empty);
});

test.each(["row", "tensor"])("weight-only decoding with %s scales is a single kernel", (granularity) => {
  const layer = quantize(new nn.Linear(16, 8), new WeightOnly({ granularity }));
  const x = random([1, 1, 16]);
  expect(kernelsRunBy(() => layer.forward(x))).toEqual(["Product"]);
  expect(kernelsRunBy(() => autocast({}, () => layer.forward(x)))).toEqual(["Product"]);
  layer.weight.kernelPreference = "reference";
  expect(kernelsRunBy(() => layer.forward(x))).not.toContain("Product");
});

test("native kernels are refused on another engine", () => {
  switchTo("tfjs");
  const layer = quantize(new nn.Linear(4, 4), new WeightOnly({ kernelPreference: "native" }));
  expect(() => layer.forward(random([1, 4]))).toThrow(/"native", but the native engine is not active/);
});

test("Gaudi2's maximum bounds weights and inputs, and a static scale saturates", () => {
  const weight = Float8Tensor.from(tf.tensor([[3, -6]]), { max: 240, activations: { scaling: "static", scale: 0.5 } });
  expect(weight.fields.data.arraySync()).toEqual([[120, -240]]);
  expectClose(new QuantizedLinear(weight).forward(tf.tensor([[1000, 1]])), [120 * 3 - 6], 1e-6);
});

test("a Llama keeps its names, and its tied head stays with the embedding", () => {
  const model = new Llama({ ...SIZES, tie_word_embeddings: true });
  const ids = tf.tensor([[1, 5, 9, 2]], [1, 4], "int32");
  const [modules, weights, logits] = [
    namesOf(model.namedModules()),
    Object.keys(model.stateDict()),
    model.forward(ids),
  ];
  quantize(model, new WeightOnly());
  const state = model.stateDict();
  expect(namesOf(model.namedModules())).toEqual(modules);
  expect(Object.keys(state).sort()).toEqual(
    [...weights, ...weights.filter((name) => name.includes("_proj")).map((name) => `${name}_scale`)].sort(),
  );
  expect(storageOf(state["model.layers.0.mlp.up_proj.weight"])).toBe("float8_e4m3");
  expect(model.lm_head.weight).toBe(model.model.embed_tokens.weight);
  expectClose(model.forward(ids), logits, 0.05);

  quantize(model, new WeightOnly(), "lm_head");
  expect(model.lm_head.weight).toBeInstanceOf(Float8Tensor);
  expect(storageOf(model.model.embed_tokens.weight)).toBe("float32");
  expectClose(model.forward(ids), logits, 0.05);
});

test("layers that share a weight share its quantized form, and a filter chooses layers", () => {
  const a = new nn.Linear(8, 8);
  const model = moduleWith({ a, b: new nn.Linear(8, 8, { weight: a.weight }), c: new nn.Linear(8, 2) });
  const original = a.weight;
  quantize(model, new WeightOnly(), (name, layer) => name !== "c" && layer.outFeatures === 8);
  expect(model.a).toBe(a);
  expect(model.b.weight).toBe(a.weight);
  expect(original.isDisposed).toBe(true);
  expect(Object.keys(model.stateDict()).sort()).toEqual(["a.bias", "a.weight", "a.weight_scale", "c.bias", "c.weight"]);
  expect(model.c).toBeInstanceOf(nn.Linear);
});

test("a stock dense layer is quantized inside its model, and the layers before it still learn", async () => {
  const tensors = referenceTensors();
  const empty = memoryStats().InUse;
  const model = tf.sequential();
  model.add(tf.layers.dense({ inputShape: [40], units: 40, kernelInitializer: "identity" }));
  model.add(tf.layers.dense({ units: 19, activation: "relu", kernelRegularizer: "l1l2" }));
  tf.tidy(() => model.layers[1].setWeights([tf.transpose(tensors.weight), tensors.bias]));
  quantize(model, new WeightOnly(), "layers.1");
  tf.tidy(() => expectRowsClose(model.predict(tensors.x), tf.relu(tensors["e4m3.row.weight_only"]), 2e-6));
  expect(() => model.toJSON()).toThrow(/is quantized.*saveQuantized/);

  const codes = model.layers[1].weights[1].read().arraySync();
  model.trainable = true;
  model.layers[1].trainable = true;
  model.compile({ optimizer: "sgd", loss: "meanAbsoluteError" });
  await model.fit(tensors.x, tensors.dy, { verbose: 0 });
  expect(model.layers[0].weights[0].read().arraySync()[0][1]).not.toBe(0);
  expect(model.layers[1].weights[1].read().arraySync()).toEqual(codes);
  model.dispose();
  expect(memoryStats().InUse).toBe(empty);
});

test("any slice holds the same values as that part of the whole", () => {
  const size = fc.integer({ min: 1, max: 20 });
  const cases = fc.tuple(size, size, fc.constantFrom(0, 1), fc.constantFrom("row", "tensor"), fc.nat(), fc.nat());
  const holds = ([rows, columns, axis, scale, first, second]) => {
    const whole = Float8Tensor.from(random([rows, columns]), { scale });
    const start = first % whole.shape[axis];
    const count = 1 + (second % (whole.shape[axis] - start));
    const part = whole.slice(axis, start, start + count);
    const expected = tf.slice(whole.dequantize(), [0, 0].with(axis, start), whole.shape.with(axis, count));
    expect(part.dequantize().arraySync()).toEqual(expected.arraySync());
  };
  fc.assert(fc.property(cases, holds), { seed: 1, numRuns: 40 });
});

test("a loaded state replaces the scales too, and plain weights or another format are refused", () => {
  const build = (options) => quantize(new nn.Linear(8, 8), new WeightOnly({ granularity: "tensor", ...options }));
  const [source, target, x] = [build(), build(), random([2, 8])];
  target.forward(x);
  target.loadStateDict(source.stateDict());
  expect(target.forward(x).arraySync()).toEqual(source.forward(x).arraySync());
  expect(() => target.loadStateDict(new nn.Linear(8, 8).stateDict(), { strict: false })).toThrow(/lacks weight_scale/);
  expect(() => target.loadStateDict(build({ format: "e5m2" }).stateDict())).toThrow(/float8_e5m2 in the saved state/);
});

test("torchao's names and its order of a filter's arguments work", () => {
  const warn = vi.spyOn(console, "warn").mockImplementation(() => {});
  const taken = (apply, filter) => {
    const model = moduleWith({ fc: new nn.Linear(2, 2), lm_head: new nn.Linear(2, 2) });
    apply(model, new WeightOnly(), filter);
    return Object.keys(model).filter((name) => model[name] instanceof QuantizedLinear);
  };
  expect(taken(quantize_, (layer, name) => layer instanceof nn.Linear && name !== "lm_head")).toEqual(["fc"]);
  expect(taken(quantize, (path, layer) => layer.inFeatures === 2)).toEqual(["fc", "lm_head"]);
  expect(warn).not.toHaveBeenCalled();
  expect(taken(quantize, (_, fqn) => fqn !== "lm_head")).toEqual(["fc"]);
  expect(taken(quantize, (_, fqn) => fqn.endsWith("head"))).toEqual(["lm_head"]);
  expect(warn.mock.calls).toEqual([[expect.stringMatching(/\(layer, name\), as in torchao/)]]);
  warn.mockRestore();
  const kernels = [KernelPreference.TORCH, "emulated", KernelPreference.MSLK, "FBGEMM"].map(
    (kernelPreference) => new WeightOnly({ kernelPreference }).quantizeWeight(tf.ones([2, 2])).kernelPreference,
  );
  expect(kernels).toEqual(["reference", "reference", "native", "native"]);
});

test("mistakes are named", () => {
  class Gated extends nn.Linear {
    forward(x) {
      return tf.sigmoid(super.forward(x));
    }
  }
  const model = moduleWith({ good: new nn.Linear(2, 2), odd: new Gated(2, 2) });
  expect(() => quantize(model, WeightOnly)).toThrow(/needs a config, such as new Float8WeightOnlyConfig/);
  expect(() => quantize({}, new WeightOnly())).toThrow(/needs an nn.Module/);
  expect(() => quantize(model, new WeightOnly(), "goood")).toThrow(/Did you mean "good"/);
  expect(() => quantize(model, new WeightOnly())).toThrow(/"odd": it is a Gated/);
  expect(model.good).toBeInstanceOf(nn.Linear);
  expect(() => new WeightOnly({ max: 500 })).toThrow(/max: e4m3 ends at 448/);
  expect(() => new WeightOnly({ granularty: "row" })).toThrow(/Did you mean "granularity"/);
  model.good.weight.assign(tf.tensor([1, NaN, 2, 3], [2, 2]));
  expect(() => quantize(model, new WeightOnly(), "good")).toThrow(/"good": The weight holds NaN or infinity/);

  const layer = quantize(new nn.Linear(4, 2), new WeightOnly());
  expect(() => layer.forward(random([1, 3]))).toThrow(/expects 4 float32 features/);
  expect(() => Float8Tensor.from(random([2, 2]), { scale: "rows" })).toThrow(/"rows": expected "row", "tensor"/);
  expect(() => Float8Tensor.from(random([2, 2]), { scale: [1, 0] })).toThrow(/1 or 2 scales, all positive/);
  expect(() => layer.weight.slice(0, 1, 3)).toThrow(/start < end <= 2/);
  const warn = vi.spyOn(console, "warn").mockImplementation(() => {});
  quantize(layer, new WeightOnly());
  expect(warn.mock.calls[0][0]).toMatch(/changed nothing/);
});
