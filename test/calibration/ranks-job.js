import * as tf from "@tensorflow/tfjs";
import { convert, finalizeCalibration, Llama, prepare } from "trencadis";

/** Measures and quantizes a split Llama. Returns its logits, and what the parallel type names select. */
export default async (group, { folder, config, ids }) => {
  const load = () => Llama.fromPretrained(folder, { tensorParallel: { group } });
  const run = (model) => [...model.forward(tf.tensor([ids], undefined, "int32")).dataSync()];
  const model = prepare(await load(), config);
  run(model);
  await finalizeCalibration(model);
  const rows = convert(await load(), { ...config, allowlist: { types: ["LinearAllreduce"] } });
  return { logits: run(convert(model)), rowLayers: (await finalizeCalibration(rows)).modules };
};
