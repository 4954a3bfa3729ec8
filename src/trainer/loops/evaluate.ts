import * as tf from "@tensorflow/tfjs";
import { enterEvalMode } from "../../nn/modes.js";
import { UsageError } from "../../support/errors.js";
import { newestTensorId, readStepOutput, tensorsIn, weightOf } from "../batch.js";
import type { BatchReader } from "../data-source.js";
import type { Metrics } from "../events.js";
import { addEntries, type LogEntry, Means } from "../metrics.js";
import { Purpose, withStream } from "../random.js";
import type { Run } from "../run.js";
import { callCheckedStep, callStep, requireStep } from "./steps.js";

interface Outcome {
  batch: unknown;
  batchIndex: number;
  output: unknown;
  entries: LogEntry[];
}

const LOOPS = {
  validation: { step: "validationStep", lossName: "val_loss" },
  test: { step: "testStep", lossName: "test_loss" },
  predict: { step: "predictStep" },
} as const;

/** Each module gets its own mode back, so a part that the user put in eval mode stays in it. */
export async function inEvalMode<T>({ module, trainer, stage }: Run, work: () => Promise<T>): Promise<T> {
  const releaseModes = stage === "fit" ? trainer.optimization?.switches.hold() : undefined;
  const leave = enterEvalMode(module);
  try {
    return await work();
  } finally {
    leave();
    releaseModes?.();
  }
}

/** Runs a step on each batch, without gradients. Says whether it got through all of them. */
function forEachOutcome(
  run: Run,
  loop: keyof typeof LOOPS,
  reader: BatchReader,
  { sanityLimit }: { sanityLimit?: number },
  take: (outcome: Outcome) => void | Promise<void>,
): Promise<boolean> {
  const { strategy, precisionPlugin, metrics } = run.trainer;
  const { interruption } = run;
  const { step } = LOOPS[loop];
  const pass = { epoch: 0, skip: 0, randomKey: [run.seed, Purpose.evaluationData], interruption };
  const runStep = async (batch: unknown, batchIndex: number) => {
    if (!sanityLimit) await run.emit(`${loop}BatchStart`, { batch, batchIndex });
    const entries: LogEntry[] = [];
    const forward = () =>
      precisionPlugin.forward(() => {
        const shard = strategy.shardBatch(batch);
        // A prediction has no use for what only a loss needs.
        return loop === "predict"
          ? callStep(run.module, step, shard, batchIndex)
          : callCheckedStep(run, step, shard, batchIndex);
      });
    let output: unknown;
    const newestId = newestTensorId();
    const results = tf.tidy(() => {
      const key = [run.seed, Purpose.evaluationStep, run.positionOf(batchIndex)];
      output = run.timed(step, () =>
        run.fallbacks.measure(() => withStream(key, () => metrics.collect(entries, forward))),
      );
      return tensorsIn(output).filter((tensor) => tensor.id > newestId);
    });
    try {
      await take({ batch, batchIndex, output, entries });
      if (!sanityLimit && loop !== "predict") await run.emit(`${loop}BatchEnd`, { batch, batchIndex, output });
    } finally {
      if (loop !== "predict") tf.dispose(results.filter((tensor) => !tensor.kept));
    }
  };
  const visit = async (batch: unknown, batchIndex: number) => {
    // A rank that sits a turn out still takes part in what the ranks do together.
    if (batch === undefined) await take({ batch, batchIndex, output: undefined, entries: [] });
    else await runStep(batch, batchIndex);
    await interruption.yieldTurn();
    return batchIndex + 1 !== sanityLimit && !run.checkInterrupted();
  };
  return inEvalMode(run, () => reader.forEach(pass, visit));
}

export async function runSanityCheck(run: Run, reader: BatchReader, limit: number): Promise<void> {
  await run.emit("sanityCheckStart", { batches: Math.min(limit, reader.count ?? limit) });
  await forEachOutcome(run, "validation", reader, { sanityLimit: limit }, () => {});
  await run.emit("sanityCheckEnd", {});
}

/** One pass of validation or test, short of its closing event. An interrupted pass publishes nothing. */
export async function measure(
  run: Run,
  loop: "validation" | "test",
  reader: BatchReader,
): Promise<Metrics | undefined> {
  const { metrics } = run.trainer;
  const { lossName } = LOOPS[loop];
  const [stepMeans, epochMeans] = [new Means(), new Means()];
  await run.emit(`${loop}Start`, { batches: reader.count });
  const isComplete = await forEachOutcome(run, loop, reader, {}, ({ batch, output, entries }) => {
    const { loss, weight = weightOf(batch) } = readStepOutput(output);
    if (loss?.rank === 0 && !entries.some(({ name }) => name === lossName)) {
      entries.push({ name: lossName, value: loss.dataSync()[0], progBar: true });
    }
    addEntries(entries, weight, false, stepMeans, epochMeans);
    if (Object.keys(metrics.publish(stepMeans)).length > 0) run.flushMetrics();
  });
  if (isComplete) return metrics.publish(epochMeans);
  run.checkInterrupted();
  return undefined;
}

function prepare(run: Run, split: "val" | "test" | "predict"): BatchReader {
  const reader = run.reader(split);
  if (reader.count === 0)
    throw new UsageError(`${run.stage}() would run nothing, because its batch limit is 0. Raise the limit.`);
  run.checkpoint?.loadForEvaluation(run);
  return reader;
}

/** The body of `trainer.validate` and `trainer.test`. */
export async function evaluate(run: Run): Promise<Metrics> {
  const loop = run.stage === "test" ? "test" : "validation";
  requireStep(run.module, LOOPS[loop].step, `${run.stage}()`);
  const reader = prepare(run, loop === "test" ? "test" : "val");
  run.openLoggers();
  const metrics = await measure(run, loop, reader);
  if (!metrics) run.notify("Interrupted before the last batch, so there are no results.");
  else if (loop === "test") await run.emit("testEnd", { metrics });
  else await run.emit("validationEnd", { metrics, offSchedule: false });
  return metrics ?? {};
}

/** The outputs of all ranks in a turn, in the order of their batches. Only this rank's come with their batch. */
function gatherOutputs({ trainer: { strategy } }: Run, { batch, output }: Outcome) {
  const own = batch === undefined ? [] : [output];
  if (strategy.dataGroup.size === 1) return own.map(() => ({ batch, output }));
  return strategy.allGather("gathering predictions", own, "data").flatMap((outputs, rank) => {
    const isOwn = rank === strategy.dataGroup.rank;
    if (isOwn && outputs !== own) tf.dispose(tensorsIn(outputs));
    return (isOwn ? own : outputs).map((each) => ({ batch: isOwn ? batch : undefined, output: each }));
  });
}

/** The body of `trainer.predict`. */
export async function predict(run: Run): Promise<unknown[]> {
  requireStep(run.module, "predictStep", "predict()");
  const reader = prepare(run, "predict");
  const outputs: unknown[] = [];
  await run.emit("predictStart", { batches: reader.count });
  const isComplete = await forEachOutcome(run, "predict", reader, {}, async (outcome) => {
    // An output may hand back part of its batch, such as the labels, which must then outlive the batch.
    const inputs = tensorsIn(outcome.batch);
    for (const tensor of tensorsIn(outcome.output)) if (inputs.includes(tensor)) tf.keep(tensor);
    for (const { batch, output } of gatherOutputs(run, outcome)) {
      outputs.push(output);
      await run.emit("predictBatchEnd", { batch, batchIndex: outcome.batchIndex, output });
    }
  });
  if (!isComplete && run.checkInterrupted()) run.notify(`Interrupted after ${outputs.length} batches.`);
  await run.emit("predictEnd", {});
  return outputs;
}
