import { UsageError } from "../../support/errors.js";
import type { State, Stateful } from "../../support/state.js";
import type { Callback } from "../callback.js";
import type { BatchReader } from "../data-source.js";
import type { Trainer } from "../trainer.js";
import type { Checkpoint } from "./checkpoint-io.js";

export function isStateful<T>(value: T): value is T & Stateful {
  const { stateDict, loadStateDict } = (value ?? {}) as Partial<Stateful>;
  return typeof stateDict === "function" && typeof loadStateDict === "function";
}

/** The callbacks that have state, by a key that is the same in another process. */
export function statefulCallbacks(callbacks: readonly Callback[]): Map<string, Stateful> {
  const byKey = new Map<string, Stateful>();
  for (const callback of callbacks.filter(isStateful)) {
    let key = callback.stateKey;
    for (let repeat = 2; byKey.has(key); repeat++) key = `${callback.stateKey}#${repeat}`;
    byKey.set(key, callback);
  }
  return byKey;
}

const statesOf = (parts: Iterable<[string, Stateful]>): State =>
  Object.fromEntries([...parts].map(([key, part]) => [key, part.stateDict()]));

/** What gives a position in the data its meaning. */
export const extentOf = (reader: BatchReader | undefined) => ({
  batchesPerEpoch: reader?.count ?? null,
  sourceBatches: reader?.length ?? null,
  stride: reader?.stride ?? 1,
});

/** The present state of a Trainer. It borrows live tensors, so it must be stored before training goes on. */
export function captureCheckpoint(trainer: Trainer, weightsOnly: boolean): Checkpoint {
  const { module, optimization, strategy, precisionPlugin, trainingData } = trainer;
  if (!module) throw new UsageError("There is nothing to save yet. Call saveCheckpoint() during or after a fit.");
  const weights = strategy.fullModuleState(module);
  if (weightsOnly || !optimization) return { weights };
  if (optimization.isStepping) {
    throw new UsageError(
      "A checkpoint from the middle of an optimizer step would lose that step. Save in onTrainBatchEnd instead.",
    );
  }
  const state: State = {
    progress: trainer.progress.stateDict(),
    metrics: trainer.metrics.stateDict(),
    optimizers: [strategy.fullOptimizerState(optimization.optimizer)],
    schedulers: trainer.schedulers.map((scheduler) => scheduler.stateDict()),
    gradients: optimization.window.stateDict(module.namedParameters(), strategy),
    precision: { name: precisionPlugin.precision, state: precisionPlugin.stateDict() },
    callbacks: statesOf(statefulCallbacks(trainer.callbacks)),
    data: { ...extentOf(trainingData.reader), states: statesOf(trainingData.stateful) },
  };
  return { weights, state };
}
