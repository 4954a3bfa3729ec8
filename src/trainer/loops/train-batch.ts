import * as tf from "@tensorflow/tfjs";
import { UsageError } from "../../support/errors.js";
import { readStepOutput, weightOf } from "../batch.js";
import { addEntries, type LogEntry } from "../metrics.js";
import { Purpose, withStream } from "../random.js";
import type { Run } from "../run.js";
import { explainNonFiniteLoss } from "./non-finite.js";
import type { Optimization } from "./optimization.js";
import { callStep } from "./steps.js";

/** Thrown through the gradient tape, which has no other way to end without a loss. */
const SKIPPED = Symbol("skipped batch");

function checkLoss(output: unknown): { loss: tf.Scalar; weight?: number } {
  const { loss, weight } = readStepOutput(output);
  if (!loss)
    throw new UsageError("trainingStep must return the loss tensor, { loss, weight }, or null to skip the batch.");
  if (loss.size !== 1) {
    throw new UsageError(
      `trainingStep returned a loss of shape [${loss.shape}]. Reduce it to one number, as with tf.mean(loss).`,
    );
  }
  if (weight !== undefined && !(Number.isFinite(weight) && weight >= 0)) {
    throw new UsageError(
      `trainingStep returned the weight ${weight}. Give the number of samples or tokens in the loss.`,
    );
  }
  return { loss: loss.rank === 0 ? (loss as tf.Scalar) : tf.reshape(loss, []), weight };
}

/** Runs the forward and backward pass, and adds the gradients to the open window. Returns the loss, unless the batch is skipped. */
export function trainOnBatch(
  run: Run,
  optimization: Optimization,
  batch: unknown,
  batchIndex: number,
): number | undefined {
  const { module, trainer } = run;
  const { metrics, precisionPlugin, progress, strategy } = trainer;
  const randomKey = [run.seed, Purpose.trainStep, progress.epoch, batchIndex];
  const variables = optimization.trainableVariables();
  const entries: LogEntry[] = [];
  let weight = 0;

  const forward = (log: LogEntry[]) => {
    const shard = strategy.shardBatch(batch);
    const output = metrics.collect(log, () =>
      run.timed("trainingStep", () => callStep(module, "trainingStep", shard, batchIndex)),
    );
    if (output === null) throw SKIPPED;
    const checked = checkLoss(output);
    weight = checked.weight ?? weightOf(shard);
    if (weight === 0) throw SKIPPED;
    return checked.loss;
  };
  const differentiate = () => withStream(randomKey, () => precisionPlugin.gradients(() => forward(entries), variables));

  let result: ReturnType<typeof differentiate>;
  try {
    result = run.timed("forward and backward", () => run.fallbacks.measure(() => tf.tidy(differentiate)));
  } catch (error) {
    if (error === SKIPPED) return undefined;
    throw error;
  }
  const loss = result.value.dataSync()[0];
  result.value.dispose();
  if (!Number.isFinite(loss)) {
    tf.dispose(result.grads);
    throw explainNonFiniteLoss(run, loss, batch, () =>
      withStream(randomKey, () => precisionPlugin.forward(() => forward([]))),
    );
  }
  optimization.window.add(variables, result.grads, weight);
  if (!entries.some(({ name }) => name === "train_loss")) entries.push({ name: "train_loss", value: loss });
  addEntries(entries, weight, true, metrics.trainStep, metrics.trainEpoch);
  return loss;
}
