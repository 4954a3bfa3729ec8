import * as tf from "@tensorflow/tfjs";
import fc from "fast-check";
import { writeFileSync } from "node:fs";
import { autocast, convert, FP8Config, Llama } from "trencadis";
import { expect, test } from "vitest";
import { decodingTable, encode } from "../../src/backend/formats.js";
import { numericsOf } from "../../src/quantization/inc/numerics.js";
import { scaleFor, weightScale } from "../../src/quantization/inc/scales.js";
import { fixture, freshConfig, measure, readJson } from "./helpers.js";

function methodOn(device, scale_method, keys) {
  const config = new FP8Config({ scale_method, ...keys });
  const [{ activation, weight }, numerics] = [config.methods.default, numericsOf(config, device)];
  return {
    scale: (amax, backoff) => scaleFor(amax, { ...activation, ...(backoff && { backoff }) }, numerics),
    ofRow: (row) => {
      const scale = weightScale(tf.tensor([row]), 0, weight, numerics);
      return typeof scale === "number" ? scale : scale[0];
    },
  };
}

test.each([
  [7.46875, 0.25, 0.12448, 2 ** -3, 1, 0.066685, 2 ** -3],
  [0.4765625, 0.5, 0.0039714, 2 ** -7, 2 ** -4, 0.0021275, 2 ** -8],
  [60, 0.25, 1, 1, 1, 0.53571, 1],
  [61, 0.25, 1.0167, 2, 16, 0.54464, 1],
  [5000, 0.25, 83.333, 128, 16, 44.643, 64],
])("an amax of %d with backoff %d gets the scales of both Gaudis", (amax, backoff, raw2, pow2, hw2, raw3, both3) => {
  const scale = (device, method, keys) => methodOn(device, method, keys).scale(amax, backoff);
  expect(scale("gaudi2", "maxabs_arbitrary", { hp_dtype: "FP32" }) / raw2).toBeCloseTo(1, 4);
  expect(scale("gaudi3", "maxabs_arbitrary", { hp_dtype: "FP32" }) / raw3).toBeCloseTo(1, 4);
  expect([scale("gaudi2", "maxabs_pow2"), scale("gaudi2", "maxabs_hw")]).toEqual([pow2, hw2]);
  expect([scale("gaudi3", "maxabs_pow2"), scale("gaudi3", "maxabs_hw")]).toEqual([both3, both3]);
});

test.each([
  [
    [0.5, -0.25, 0.125, 1],
    [2 ** -4, 64, 2 ** -6, 2 ** -7],
  ],
  [
    [100, -3, 0.5, 300],
    [16, 256, 4, 2],
  ],
])("the searches settle ties on the weight %j as INC does", (row, expected) => {
  const methods = [
    "maxabs_hw_opt_weight",
    "maxabs_pow2_opt_weight",
    "act_maxabs_hw_weights_pcs_maxabs_pow2",
    "act_maxabs_hw_weights_pcs_opt_pow2",
  ];
  expect(methods.map((method) => methodOn("gaudi2", method).ofRow(row))).toEqual(expected);
});

test("fixed scales, zeros, backoffs, E5M2 and Gaudi2's scales on Gaudi3", () => {
  const fixed = ["unit_scale", "without_scale", "hw_aligned_single_scale"];
  expect(fixed.map((method) => methodOn("gaudi2", method).scale(999))).toEqual([1, 1, 16]);
  expect(methodOn("gaudi3", "hw_aligned_single_scale").ofRow([1])).toBe(128);
  expect(["maxabs_pow2", "maxabs_arbitrary", "maxabs_hw"].map((m) => methodOn("gaudi2", m).scale(0))).toEqual([
    2 ** -126,
    2 ** -126,
    2 ** -8,
  ]);
  const full = methodOn("gaudi2", "maxabs_pow2", { scale_params: { input_backoff: 1, weight_backoff: 1 } });
  expect([full.scale(240), full.ofRow([240])]).toEqual([1, 1]);
  expect(methodOn("gaudi2", "maxabs_pow2", { fp8_config: "E5M2" }).scale(57344)).toBe(4);
  expect(methodOn("gaudi3", "maxabs_hw", { device_for_scales: "GAUDI2" }).scale(61)).toBe(16);
  expect(() => methodOn("gaudi2", "maxabs_hw", { device_for_scales: "GAUDI3" })).toThrow(
    /gaudi3, but the device is gaudi2/,
  );
});

test("the short search finds an error as low as trying all of Gaudi3's scales", () => {
  const table = decodingTable("float8_e4m3");
  const error = (row, scale) =>
    row.reduce((sum, w) => sum + (w - scale * table[encode(w / scale, "float8_e4m3")]) ** 2, 0);
  const value = fc
    .tuple(fc.integer({ min: -999, max: 999 }), fc.integer({ min: -24, max: 8 }))
    .map(([m, e]) => m * 2 ** e);
  const { ofRow } = methodOn("gaudi3", "maxabs_hw_opt_weight");
  const property = fc.property(fc.array(value, { minLength: 1, maxLength: 40 }), (row) => {
    const least = Math.min(...Array.from({ length: 63 }, (_, bias) => error(row, 2 ** (7 - bias))));
    expect(error(row, ofRow(row))).toBeLessThanOrEqual(least * (1 + 1e-5));
  });
  fc.assert(property, { seed: 1, numRuns: 60 });
});

const inc = readJson(fixture("calibration/inc.json"));
const tinyLlama = () => Llama.fromPretrained(fixture("pretrained/llama"), { dtype: "bfloat16" });
const LINEAR = { allowlist: { types: ["Linear"] } };

test.each(Object.keys(inc.scales))(
  "from INC's measurements, %s gives INC's scales and output",
  async (scale_method) => {
    // INC has only use_qdq on a CPU.
    const { config, file } = freshConfig({ scale_method, use_qdq: true, ...LINEAR });
    writeFileSync(file(), JSON.stringify(inc.measurements));
    const layer = convert(await tinyLlama(), config, { device: "gaudi3" }).model.layers[0].self_attn.q_proj;
    const { x, y } = inc.outputs[scale_method];
    const ours = autocast({}, () => layer.forward(tf.tensor(x))).flatten();
    expect(ours.arraySync()).toEqual(y);
    const { Trencadis: origin, ...written } = readJson(file(`_${scale_method.toUpperCase()}`));
    expect(written).toEqual(inc.scales[scale_method]);
    expect(origin).toMatchObject({ version: 1, world_size: 1, fp8_max: 448 });
  },
);

test("with use_qdq and maxabs_arbitrary, every projection gives INC's output bit for bit", async () => {
  const { config, file } = freshConfig({ scale_method: "maxabs_arbitrary", use_qdq: true, ...LINEAR });
  writeFileSync(file(), JSON.stringify(inc.measurements));
  const layers = convert(await tinyLlama(), config, { device: "gaudi3" })
    .namedModules()
    .filter(([name]) => name.endsWith("_proj"));
  const outputs = layers.map(([name, layer]) => {
    const x = Array.from({ length: layer.inFeatures }, (_, i) => (((i * 37) % 101) - 60) / 32);
    return [name, autocast({}, () => layer.forward(tf.tensor([x]))).arraySync()[0]];
  });
  expect(Object.fromEntries(outputs)).toEqual(inc.projections);
  const isMoved = ([name, { weight }]) =>
    weight.attributes.activations.scale !== inc.scales.maxabs_arbitrary.Nodes[name].inputs[0];
  expect(layers.some(isMoved)).toBe(true);
});

// Without use_qdq, FP8 values are multiplied before they are scaled, so no operand is rounded to bf16 as in INC's run.
test.each([
  { scale_method: "maxabs_pow2", bound: 0 },
  { scale_method: "act_maxabs_pow2_weights_pcs_maxabs_pow2", bound: 0 },
  { scale_method: "maxabs_arbitrary", bound: 2 ** -8 },
  { scale_method: "maxabs_arbitrary", fake_quant: true, bound: 0 },
])("without use_qdq, the output is INC's within $bound: %o", async ({ bound, ...keys }) => {
  const { config, file } = freshConfig({ ...keys, ...LINEAR });
  writeFileSync(file(), JSON.stringify(inc.measurements));
  const layer = convert(await tinyLlama(), config, { device: "gaudi3" }).model.layers[0].self_attn.q_proj;
  const { x, y } = inc.outputs[keys.scale_method];
  const ours = autocast({}, () => layer.forward(tf.tensor(x))).flatten();
  expect(tf.norm(ours.sub(y)).div(tf.norm(y)).arraySync()).toBeLessThanOrEqual(bound);
});

test("INC's scale file is enough on its own, but not for a device with another maximum", async () => {
  const { config, file } = freshConfig({ scale_method: "maxabs_arbitrary", ...LINEAR });
  writeFileSync(file("_MAXABS_ARBITRARY"), JSON.stringify(inc.scales.maxabs_arbitrary));
  const model = await tinyLlama();
  expect(() => convert(model, config)).toThrow(/is [\d.]+ there, and would be [\d.]+ with a maximum of 240/);
  const { attributes } = convert(model, config, { device: "gaudi3" }).lm_head.weight;
  expect(attributes.activations.scale).toBe(inc.scales.maxabs_arbitrary.Nodes.lm_head.inputs[0]);
});

test("our measurements are INC's, but for bf16 rounding along the way", async () => {
  const { config, file } = freshConfig(LINEAR);
  await measure(await tinyLlama(), config, (model) =>
    autocast({}, () => model.forward(tf.tensor([inc.ids], undefined, "int32"))),
  );
  const { Nodes: ours } = readJson(file());
  expect(Object.keys(ours).sort()).toEqual(Object.keys(inc.measurements.Nodes).sort());
  for (const [name, theirs] of Object.entries(inc.measurements.Nodes)) {
    expect(ours[name].params).toEqual(theirs.params);
    expect(Math.abs(ours[name].inputs[0][0][0] / theirs.inputs[0][0][0] - 1), name).toBeLessThan(0.05);
  }
});
