import type { Trainer } from "../trainer.js";

export function stepsPerEpoch({ trainingData, settings }: Trainer): number | undefined {
  const batches = trainingData.reader?.count;
  return batches === undefined ? undefined : Math.ceil(batches / settings.accumulateGradBatches);
}

/**
 * Works out how long the fit is, and tells the schedulers. `stepsPerEpochBefore` comes from a checkpoint: if an epoch
 * now has another number of steps, a schedule that spans the run goes on from the share that it had reached.
 */
export function planSteps(trainer: Trainer, stepsPerEpochBefore?: number): void {
  const { progress, settings, optimization } = trainer;
  const { maxSteps = Infinity, maxEpochs = Infinity, accumulateGradBatches } = settings;
  const perEpoch = stepsPerEpoch(trainer);
  const ratio = perEpoch && stepsPerEpochBefore ? stepsPerEpochBefore / perEpoch : 1;
  if (perEpoch && ratio !== 1) {
    const inEpoch = progress.epochFinished ? perEpoch : Math.floor(progress.batchesDone / accumulateGradBatches);
    progress.extraSteps = progress.globalStep - progress.epoch * perEpoch - Math.min(inEpoch, perEpoch);
  }
  const steps = Math.min(maxSteps, maxEpochs * (perEpoch ?? Infinity) + progress.extraSteps);
  const epochs = perEpoch ? Math.min(maxEpochs, Math.ceil((maxSteps - progress.extraSteps) / perEpoch)) : maxEpochs;
  trainer.estimatedSteps = Number.isFinite(steps) ? steps : undefined;
  for (const { scheduler, interval } of optimization?.schedules ?? []) {
    if (interval === "epoch") scheduler.setTotalSteps(epochs);
    else scheduler.spanRun(steps, progress.globalStep, steps === maxSteps ? 1 : ratio);
  }
}
