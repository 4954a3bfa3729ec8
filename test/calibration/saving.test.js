import * as tf from "@tensorflow/tfjs";
import { join } from "node:path";
import { convert, Llama, loadQuantized, prepare, saveQuantized } from "trencadis";
import { expect, test } from "vitest";
import { scratchFolder } from "../io/scratch.js";
import { captured, freshConfig, measure, oneLayer, output } from "./helpers.js";

const SIZES = { vocab_size: 16, hidden_size: 8, intermediate_size: 8, num_hidden_layers: 1, num_attention_heads: 2 };
const unitScales = (keys) => freshConfig({ scale_method: "unit_scale", ...keys }).config;

function save(model) {
  const [folder, warnings] = [scratchFolder(), captured("warn")];
  model.savePretrained(folder);
  return { folder, warnings };
}

test("saving a converted model warns that its FP8 caches and attention are left behind", () => {
  const { warnings } = save(convert(new Llama(SIZES), unitScales()));
  expect(warnings).toEqual([expect.stringMatching(/does not keep the FP8 key-value caches.*k_cache.*call convert/)]);
});

test("a model with only its linear layers converted is saved whole, without a warning", async () => {
  const model = convert(new Llama(SIZES), unitScales({ allowlist: { types: ["Linear"] } }));
  const { folder, warnings } = save(model);
  const logits = (llama) => llama.forward(tf.tensor([[3, 1, 4]], undefined, "int32")).arraySync();
  expect(warnings).toEqual([]);
  expect(logits(await Llama.fromPretrained(folder))).toEqual(logits(model));
});

test("a model that is only measuring is saved without a warning", () => {
  expect(save(prepare(new Llama(SIZES), freshConfig().config)).warnings).toEqual([]);
});

test.each([
  { scale_method: "maxabs_arbitrary", hp_dtype: "BF16", reciprocal: "bfloat16" },
  { scale_method: "maxabs_arbitrary", hp_dtype: "FP16", reciprocal: "float16" },
  { scale_method: "maxabs_arbitrary", hp_dtype: "FP32" },
  { scale_method: "maxabs_pow2", hp_dtype: "BF16" },
])("a file says how reciprocals are rounded only where they are: %o", async ({ reciprocal, ...keys }) => {
  const { config, folder } = freshConfig(keys);
  await measure(oneLayer(), config);
  const [model, path] = [convert(oneLayer(), config), join(folder, "model.safetensors")];
  saveQuantized(model, path);
  const loaded = loadQuantized(oneLayer(), path);
  expect(loaded.fc.weight.attributes.activations.reciprocal).toBe(reciprocal);
  expect(output(loaded)).toBe(output(model));
});

test("a reciprocal that float16 cannot hold is not rounded to infinity", async () => {
  const { config } = freshConfig({ scale_method: "maxabs_arbitrary", hp_dtype: "FP16" });
  const small = () => oneLayer([[1e-3, 0]]);
  await measure(small(), config);
  expect(output(convert(small(), config)) / output(small())).toBeCloseTo(1, 1);
});
