import * as tf from "@tensorflow/tfjs";
import type { BatchReader } from "../data-source.js";
import { Purpose } from "../random.js";
import type { Run } from "../run.js";
import { inEvalMode } from "./evaluate.js";
import { callStep, trainingBatch } from "./steps.js";

/** A stock layer makes its weights when it first runs, and the optimizer needs them. So one batch goes through, unrecorded. */
export async function buildStockLayers(run: Run, train: BatchReader): Promise<void> {
  const { module, interruption } = run;
  if (module.unbuiltLayers().length === 0) return;
  const { metrics, precisionPlugin, accelerator } = run.trainer;
  const pass = { epoch: 0, skip: 0, randomKey: [run.seed, Purpose.trainData, 0], interruption };
  await inEvalMode(run, () =>
    train.peek(pass, (batch) =>
      tf.tidy(() => void metrics.collect([], () => callStep(module, "trainingStep", trainingBatch(run, batch), 0))),
    ),
  );
  const unbuilt = module.unbuiltLayers();
  if (unbuilt.length > 0)
    run.notify(`These layers did not run on the first batch, so they will not be trained: ${unbuilt.join(", ")}.`);
  for (const notice of precisionPlugin.setup(module, accelerator.profile)) run.notify(notice);
}
