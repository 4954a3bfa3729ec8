import * as tf from "@tensorflow/tfjs";
import type { Gradients } from "../../strategies/index.js";
import type { EarlyAverage } from "../../strategies/strategy.js";
import { UsageError } from "../../support/errors.js";
import { LayersModule } from "../layers-module.js";
import { readStepOutput, weightOf } from "../batch.js";
import { addEntries, type LogEntry } from "../metrics.js";
import { Purpose, withStream } from "../random.js";
import type { Run } from "../run.js";
import { explainNonFiniteLoss } from "./non-finite.js";
import type { Optimization } from "./optimization.js";
import { callCheckedStep, trainingBatch } from "./steps.js";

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

/** The forward and backward pass. Undefined if the batch is skipped. */
function differentiateBatch(
  run: Run,
  optimization: Optimization,
  batch: unknown,
  batchIndex: number,
  early?: EarlyAverage,
) {
  const { module, trainer } = run;
  const variables = optimization.trainableVariables();
  const { metrics, precisionPlugin, progress, strategy } = trainer;
  const randomKey = [run.seed, Purpose.trainStep, progress.epoch, run.positionOf(batchIndex)];
  const entries: LogEntry[] = [];
  const isStock = module instanceof LayersModule;
  let weight = 0;

  const forward = (log: LogEntry[]) => {
    const shard = strategy.shardBatch(batch);
    const given = trainingBatch(run, shard);
    const step = () =>
      metrics.collect(log, () =>
        run.timed("trainingStep", () => callCheckedStep(run, "trainingStep", given, batchIndex)),
      );
    const [output, penalties] = isStock
      ? [step(), optimization.penalties.compute()]
      : optimization.penalties.beside(step);
    if (output === null) throw SKIPPED;
    const checked = checkLoss(output);
    weight = checked.weight ?? weightOf(shard);
    if (weight === 0) throw SKIPPED;
    if (early && optimization.window.isEmpty) early.weight = weight;
    if (penalties.length > 0 && !isStock)
      run.notify("The penalties of the layers' regularizers are added to the loss.");
    return penalties.reduce<tf.Scalar>((total, penalty) => tf.add(total, penalty), checked.loss);
  };
  const differentiate = () =>
    withStream(randomKey, () => precisionPlugin.gradients(() => forward(entries), variables, early));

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
  if (!entries.some(({ name }) => name === "train_loss")) entries.push({ name: "train_loss", value: loss });
  // What `model.fit` reports in its history.
  if (isStock) entries.push({ name: "train_loss_epoch", value: loss, onStep: false, onEpoch: true });
  addEntries(entries, weight, true, metrics.trainStep, metrics.trainEpoch);
  const gradients: Gradients = new Map();
  result.grads.forEach((gradient, index) => gradient && gradients.set(variables[index], gradient));
  if (gradients.size === 0) {
    run.notify(
      "A batch's loss depends on no trainable parameter, so it trains nothing. " +
        "Compute it with tensor ops from the model's output: gradients do not pass through dataSync or arraySync.",
    );
  }
  return { loss, gradients, weight };
}

/** Adds a batch's gradients to the open window. Returns the loss, unless this rank has no batch or skips it. */
export function trainOnBatch(
  run: Run,
  optimization: Optimization,
  batch: unknown,
  batchIndex: number,
): number | undefined {
  const { settings, strategy } = run.trainer;
  const early = settings.accumulateGradBatches === 1 ? strategy.averageEarly() : undefined;
  const result = batch === undefined ? undefined : differentiateBatch(run, optimization, batch, batchIndex, early);
  early?.end();
  optimization.freePastStates();
  const own = result ?? { gradients: new Map(), weight: 0 };
  const { gradients, weight } = strategy.accumulate(own);
  if (gradients !== own.gradients) tf.dispose([...own.gradients.values()]);
  if (weight > 0) optimization.window.add(gradients, weight);
  return result?.loss;
}
