import * as tf from "@tensorflow/tfjs";
import { convert, Llama, unifyMeasurements } from "trencadis";
import { expect, test } from "vitest";
import { runOnRanks } from "../distributed/ranks.js";
import { fixture, freshConfig, measure, readJson } from "./helpers.js";

test("two ranks' unified measurements are one process's, and the split FP8 model matches the whole one", async () => {
  const keys = { scale_method: "maxabs_pow2", hp_dtype: "FP32" };
  const [split, whole] = [freshConfig(keys), freshConfig(keys)];
  const input = { folder: fixture("pretrained/qwen2"), config: split.config, ids: [1, 5, 9, 2] };
  const [{ logits, rowLayers }] = await runOnRanks(new URL("./ranks-job.js", import.meta.url), { ranks: 2, input });
  expect(rowLayers.slice(0, 2)).toEqual(["model.layers.0.self_attn.o_proj", "model.layers.0.mlp.down_proj"]);

  const model = await Llama.fromPretrained(input.folder);
  const run = () => model.forward(tf.tensor([input.ids], undefined, "int32")).flatten();
  await measure(model, whole.config, run);
  const [unified] = unifyMeasurements({ groups: ["01"], input: split.folder, output: split.folder });
  const numbers = (path) =>
    Object.values(readJson(path).Nodes).flatMap(({ inputs, params }) => [inputs, params?.weight ?? []].flat(3));
  expect(numbers(unified)).toEqual(numbers(whole.file()).map((value) => expect.closeTo(value, 4)));

  convert(model, split.config);
  // Scales that differ by a power of two round alike, except among the subnormals.
  expect(tf.norm(tf.sub(run(), logits)).div(tf.norm(logits)).arraySync()).toBeLessThan(0.02);
});
