import * as tf from "@tensorflow/tfjs";
import {
  finalizeCalibration,
  convert,
  fused,
  Llama,
  nn,
  prepare,
  registerPatchedModule,
  seedEverything,
  storageOf,
} from "trencadis";
import { expect, test } from "vitest";
import { attendInSteps } from "../../src/quantization/inc/attention.js";
import { SCALE_METHODS } from "../../src/quantization/inc/scale-methods.js";
import { captured, freshConfig, linear, measure, modelOf, oneLayer, output, readJson, X } from "./helpers.js";

const WORKED = -0.17578125;
const UNIT = { scale_method: "unit_scale" };
const values = (tensor) => [...tensor.dataSync()];
const distance = (a, b) => tf.max(tf.abs(tf.sub(a, b))).dataSync()[0];

test.each([{}, { use_qdq: true }, { fake_quant: true }])(
  "the worked layer gives its exact result with %j",
  async (keys) => {
    const { config } = freshConfig(keys);
    const model = oneLayer();
    const plain = output(model);
    await measure(model, config, () => expect(output(model)).toBe(plain));
    expect(Object.keys(model.stateDict())).toEqual(["fc.weight"]);
    expect(output(convert(model))).toBe(WORKED);
    expect(storageOf(model.stateDict()["fc.weight"])).toBe(keys.fake_quant ? "float32" : "float8_e4m3");
  },
);

test("under fake_quant, gradients pass straight through to the unrounded weight", () => {
  const { fc } = convert(oneLayer(), { ...UNIT, fake_quant: true });
  const { grads } = tf.variableGrads(() => tf.sum(fc.forward(tf.tensor(X))), [fc.weight]);
  expect(values(grads[fc.weight.name])).toEqual([1.25, -7.5]);
  expect(values(fc.weight)).toEqual([0.4765625, Math.fround(0.1)]);
});

test("casts saturate at the device's maximum", () => {
  const at = (device, keys) => output(convert(oneLayer([[1, 0]]), { ...UNIT, ...keys }, { device }), [[1000, 0]]);
  expect([at("gaudi2"), at("gaudi3"), at("gaudi2", { fp8_config: "E5M2" })]).toEqual([240, 448, 1024]);
});

test("stock dense and convolution layers give the worked result too", async () => {
  for (const [layer, shape] of [
    [tf.layers.dense({ units: 1, inputShape: [2] }), [1, 2]],
    [tf.layers.conv2d({ filters: 1, kernelSize: 1, inputShape: [1, 1, 2] }), [1, 1, 1, 2]],
  ]) {
    const model = tf.sequential({ layers: [layer] });
    layer.setWeights([tf.tensor([0.4765625, 0.1], layer.getWeights()[0].shape), tf.tensor([1])]);
    const { config, file } = freshConfig({ scale_method: "act_maxabs_hw_weights_pcs_maxabs_pow2" });
    const run = () => values(model.predict(tf.tensor(X.flat(), shape)));
    await measure(model, config, run);
    expect(readJson(file()).Nodes).toEqual({
      "layers.0": { inputs: [[[7.46875]]], params: { weight: [[0.4765625]] } },
    });
    convert(model, config);
    expect(run()).toEqual([1 + WORKED]);
  }
});

test("Matmul rounds both inputs, and Softmax its output, in our modules and in stock layers", async () => {
  const { config, file } = freshConfig();
  const model = modelOf({
    mm: new nn.Matmul(),
    soft: new nn.Softmax(0),
    dot: tf.layers.dot({ axes: 1 }),
    stock: tf.layers.softmax(),
  });
  const [x, w, scores] = [tf.tensor(X), tf.tensor([[0.4765625, 0.1]]), tf.tensor([[0, Math.log(9), -Infinity]])];
  const run = () =>
    [
      model.mm.forward(x, w.transpose()),
      model.dot.apply([x, w]),
      model.soft.forward(scores.transpose()),
      model.stock.apply(scores),
    ].map(values);
  await measure(model, config, run);
  expect(readJson(file()).Nodes.soft).toEqual({ inputs: [[[2.203125]]], outputs: [[[0.8984375]]] });
  convert(model);
  expect(run()).toEqual([[WORKED], [WORKED], [0.1015625, 0.875, 0], [0.1015625, 0.875, 0]]);
  expect(readJson(file("_MAXABS_HW")).Nodes.mm).toEqual({ inputs: [1, 2 ** -4], outputs: [2 ** -4], params: {} });
});

test("dynamic quantization needs no files, and scales each row, or each column of a right operand", () => {
  const config = { dynamic_quantization: true, scale_method: "maxabs_pcs_pow2", dump_stats_path: "" };
  const model = convert(modelOf({ fc: linear([[1]]), mm: new nn.Matmul(), soft: new nn.Softmax() }), config);
  const [wide, rounded] = [
    [17 * 2 ** 20, 19 * 2 ** -20],
    [16 * 2 ** 20, 20 * 2 ** -20],
  ];
  expect(values(model.fc.forward(tf.tensor(wide, [2, 1])))).toEqual(rounded);
  expect(values(model.mm.forward(tf.tensor(wide, [2, 1]), tf.ones([1, 1])))).toEqual(rounded);
  expect(values(model.mm.forward(tf.ones([1, 1]), tf.tensor([wide])))).toEqual(rounded);
  expect(Object.hasOwn(model.soft, "forward")).toBe(false);
});

test("the KV cache holds one byte a value and restores it with the same scale", async () => {
  const { config } = freshConfig({ scale_method: "maxabs_pow2" });
  const model = modelOf({ cache: new nn.KVCache() });
  const entries = tf.tensor([1700, 19], [1, 1, 1, 2]);
  await measure(model, config, () => model.cache.forward(entries));
  convert(model);
  const buffer = new nn.TokenBuffer();
  model.cache.forward(entries, buffer);
  expect(values(model.cache.forward(entries, buffer)).slice(0, 4)).toEqual([1664, 20, 1664, 20]);
  expect(values(model.cache.forward(entries))).toEqual([1664, 20]);
  const stored = [];
  model.cache.forward(entries, { append: (x) => (stored.push(storageOf(x)), x) });
  expect(stored).toEqual(["float8_e4m3"]);
});

test.each([
  [130, 130, { causal: true }],
  [3, 9, { causal: true }],
  [5, 2, {}],
  [131, 131, { causal: true, window: 7, scale: 0.3, padded: true }],
  [131, 131, { window: 7 }],
  [131, 131, { padded: true }],
  [9, 9, { packed: [4, 5] }],
])("attention in steps equals the fused op for %d queries and %d keys, %j", (queries, keys, { padded, ...options }) => {
  const [q, k, v] = [
    [queries, 4],
    [keys, 2],
    [keys, 2],
  ].map((sizes, i) => tf.randomNormal([options.packed ? 1 : 2, ...sizes, 4], 0, 1, "float32", i));
  if (padded) options.mask = tf.randomUniform([2, keys], 0, 2, "int32", 1);
  expect(
    distance(
      attendInSteps(q, k, v, options, (p) => p),
      fused.attention(q, k, v, options),
    ),
  ).toBeLessThan(1e-5);
});

test("fused attention measures five tensors and rounds its probabilities", async () => {
  const { config, file } = freshConfig({ scale_method: "maxabs_pow2" });
  const model = modelOf({ sdpa: new nn.ScaledDotProductAttention() });
  const run = () =>
    values(model.sdpa.forward(tf.zeros([1, 1, 1, 1]), tf.ones([1, 3, 1, 1]), tf.fill([1, 3, 1, 1], 15)));
  await measure(model, config, run);
  expect(readJson(file()).Nodes.sdpa).toEqual({ inputs: [[[0]], [[1]], [[15]]], outputs: [[[15]], [[0.333984375]]] });
  convert(model);
  // 14 / 3 would round to 4.5. A third in FP8 is 0.34375, and 14 of those round to 5.
  const first = model.sdpa.forward(tf.zeros([1, 1, 1, 1]), tf.ones([1, 3, 1, 1]), tf.tensor([14, 0, 0], [1, 3, 1, 1]));
  expect(values(first)).toEqual([5]);
});

test("a registered module is measured and quantized, and a weight that it shares keeps its values", async () => {
  class Projection extends nn.Module {
    kernel = tf.variable(tf.tensor([[0.4765625], [0.1]]));
    forward(x) {
      return tf.matMul(x, this.kernel);
    }
  }
  const model = modelOf({ fc: new Projection() });
  model.tied = model.fc.kernel;
  const { config } = freshConfig();
  expect(() => prepare(model, config)).toThrow(/registerPatchedModule/);
  registerPatchedModule("Projection", { kind: "linear", weight: (module) => module.kernel, outputAxis: -1 });
  await measure(model, config);
  expect(output(convert(model))).toBe(WORKED);
  expect(values(model.tied)).toEqual([0.4765625, Math.fround(0.1)]);
});

test("lists match types exactly and names as unanchored patterns, and the blocklist wins", async () => {
  const patched = (lists) => {
    const model = modelOf({ layers: Array.from({ length: 11 }, () => linear([[1]])), mm: new nn.Matmul() });
    prepare(model, freshConfig(lists).config);
    return model.namedModules().flatMap(([name, part]) => (Object.hasOwn(part, "forward") ? [name] : []));
  };
  expect(patched({ allowlist: { names: ["layers.1"], types: ["Matmul"] } })).toEqual(["layers.1", "layers.10", "mm"]);
  expect(patched({ allowlist: { names: ["layers.1"] }, blocklist: { names: ["1$"] } })).toEqual(["layers.10"]);
  expect(patched({ blocklist: { types: ["Linear", "Mat"] } })).toEqual(["mm"]);
  expect(() => patched({ allowlist: { names: ["LAYERS"] } })).toThrow(/leave no module/);
});

test("a type may have its PyTorch path, and whatever matches nothing is named", async () => {
  const warnings = captured("warn");
  const keys = { allowlist: { types: ["torch.nn.Linear", "Conv3d"] }, blocklist: { names: ["lm-head"] } };
  const model = convert(oneLayer(), { scale_method: "unit_scale", ...keys });
  expect((await finalizeCalibration(model)).modules).toEqual(["fc"]);
  const unit = { scale_value_type: "FIXED_VALUE", rounding_method: "SCALE_UNIT" };
  const pair = { weight: unit, activation: unit };
  convert(oneLayer(), { scale_method: { default: pair, nodes: { fc: pair, fc2: pair }, layers: { 3: pair } } });
  convert(oneLayer(), { scale_method: "unit_scale", scale_params: { input_backoff: 0.5 } });
  expect(warnings).toEqual(
    [
      /allowlist.*matches "Conv3d"\./,
      /blocklist.*"lm-head"/,
      /scale_method.*matches "fc2", "3"/,
      /no effect on unit_scale/,
    ].map((pattern) => expect.stringMatching(pattern)),
  );
});

test("modules are known by what they are, and those that may do more are named", async () => {
  class Renamed extends nn.Linear {}
  class Gated extends nn.Linear {
    forward(x) {
      return tf.sigmoid(super.forward(x));
    }
  }
  class Softmax extends nn.Module {}
  const warnings = captured("warn");
  const model = modelOf({ renamed: new Renamed(2, 2), gated: new Gated(2, 2), soft: new Softmax() });
  expect((await finalizeCalibration(convert(model, { scale_method: "unit_scale" }))).modules).toEqual(["renamed"]);
  expect(warnings).toEqual([expect.stringMatching(/gated will stay in high precision.*"Gated"/)]);
});

test("nn.Conv2d gives the worked result", async () => {
  const weight = tf.variable(tf.tensor4d([0.4765625, 0.1], [1, 2, 1, 1]));
  const model = modelOf({ conv: new nn.Conv2d(2, 1, 1, { weight }) });
  const run = () => tf.tidy(() => model.conv.forward(tf.tensor([[X]])).dataSync()[0]);
  await measure(model, freshConfig().config, run);
  expect(run(convert(model))).toBe(WORKED);
});

test("what runs after finalizeCalibration stays out of the scales, and a refused convert changes nothing", async () => {
  const [model, { config, file }] = [oneLayer(), freshConfig()];
  await measure(model, config);
  output(model, [[5000, 0]]);
  expect(() => convert(model, { ...config, observer: "shape" })).toThrow(/shapes give no scales/);
  expect(output(convert(model))).toBe(WORKED);
  expect(readJson(file()).Nodes.fc.inputs).toEqual([[[7.46875]]]);
});

test("every scale method runs a whole Llama near its logits, and frees all that it made", async () => {
  // Weights small enough that attention does not magnify rounding, as it does in the saved fixtures.
  const sizes = {
    vocab_size: 16,
    hidden_size: 32,
    intermediate_size: 32,
    num_hidden_layers: 1,
    num_attention_heads: 2,
  };
  const load = () => (seedEverything(1), new Llama({ ...sizes, initializer_range: 0.1 }));
  const ids = tf.tensor([[1, 5, 9, 2, 7, 3]], undefined, "int32");
  const { config } = freshConfig();
  const reference = load();
  await measure(reference, config, (model) => model.forward(ids));
  const plain = reference.forward(ids);
  const before = tf.memory().numTensors;
  for (const scale_method of SCALE_METHODS) {
    const model = convert(load(), {
      ...config,
      scale_method,
      dynamic_quantization: /^(act_)?maxabs_pcs/.test(scale_method),
    });
    const error = tf.tidy(
      () =>
        tf
          .norm(tf.sub(model.forward(ids), plain))
          .div(tf.norm(plain))
          .dataSync()[0],
    );
    expect(error, scale_method).toBeGreaterThan(0.005);
    expect(error, scale_method).toBeLessThan(0.2);
    model.dispose();
  }
  expect(tf.memory().numTensors).toBe(before);
});
