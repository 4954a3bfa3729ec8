import * as tf from "@tensorflow/tfjs";
import { convert, Llama, prepare } from "trencadis";
import { expect, test } from "vitest";
import { scratchFolder } from "../io/scratch.js";
import { captured, freshConfig } from "./helpers.js";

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
