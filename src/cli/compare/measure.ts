/** Trains one variant and records its losses, speed and memory. */
import { type Fp8Sample, isSampledStep, PrecisionMonitor } from "../../../callbacks/precision-monitor.js";
import { workIn } from "../../../callbacks/rate-meter.js";
import { memoryStats, NonFiniteError, resetPeakMemoryStats, type Trainer } from "../../index.js";
import { buildJob } from "../recipe/build.js";
import type { Recipe } from "../recipe/recipe.js";
import { type LayerSummary, summarizeLayers } from "./layers.js";
import { median } from "./statistics.js";

export type Point = [step: number, value: number];

/** A figure that could not be measured is NaN. */
export interface Measurement {
  status: "finished" | "diverged" | "interrupted" | "failed";
  /** Why it diverged or failed. */
  message?: string;
  device?: string;
  steps: number;
  trainLosses: Point[];
  valLosses: Point[];
  stepMilliseconds: number;
  samplesPerSecond: number;
  tokensPerSecond: number;
  peakBytes: number;
  layers: LayerSummary[];
  /** The layers that the FP8 run left in bf16. */
  skipped: { name: string; reason: string }[];
}

type StepCost = { milliseconds: number; samples: number; tokens: number; peakBytes: number };

/** Every precision leaves out the steps that the monitor samples in FP8, so all are judged on the same batches. */
function recordCosts(trainer: Trainer): Map<number, StepCost> {
  const costs = new Map<number, StepCost>();
  let started: { step: number; time: number } | undefined;
  trainer.on("trainBatchStart", () => {
    resetPeakMemoryStats();
    started = isSampledStep(trainer) ? undefined : { step: trainer.globalStep, time: performance.now() };
  });
  trainer.on("trainBatchEnd", ({ batch, loss }) => {
    if (!started || loss === undefined) return;
    const cost = costs.get(started.step) ?? { milliseconds: 0, samples: 0, tokens: 0, peakBytes: 0 };
    cost.milliseconds += performance.now() - started.time;
    const { samples, tokens } = workIn(batch);
    cost.samples += samples;
    cost.tokens += tokens;
    cost.peakBytes = Math.max(cost.peakBytes, memoryStats().MaxInUse);
    costs.set(started.step, cost);
  });
  return costs;
}

/** Medians, so that neither the warm-up nor a busy moment of the machine counts. */
export function summarizeCosts(costs: StepCost[]) {
  const rate = (unit: "samples" | "tokens") => median(costs.map((cost) => (1000 * cost[unit]) / cost.milliseconds));
  return {
    stepMilliseconds: median(costs.map(({ milliseconds }) => milliseconds)),
    samplesPerSecond: rate("samples") || NaN,
    tokensPerSecond: rate("tokens") || NaN,
    peakBytes: costs.reduce((peak, { peakBytes }) => Math.max(peak, peakBytes), 0) || NaN,
  };
}

function recordProgress(trainer: Trainer) {
  const record = { trainLosses: [] as Point[], valLosses: [] as Point[], samples: [] as Fp8Sample[] };
  const monitor = trainer.callbacks.find((callback) => callback instanceof PrecisionMonitor);
  let recordedStep = 0;
  const afterStep = () => {
    if (trainer.globalStep === recordedStep) return;
    recordedStep = trainer.globalStep;
    record.trainLosses.push([recordedStep, trainer.callbackMetrics.train_loss]);
    if (monitor?.latest?.step === recordedStep) record.samples.push(monitor.latest);
  };
  trainer.on("fitStart", () => (recordedStep = trainer.globalStep));
  // Data of unknown length can make its last step after its last batch.
  trainer.on("trainBatchEnd", afterStep).on("trainEpochEnd", afterStep);
  trainer.on("validationEnd", ({ metrics }) => {
    if (metrics.val_loss !== undefined) record.valLosses.push([trainer.globalStep, metrics.val_loss]);
  });
  return record;
}

/** Gives nothing on the other ranks of a job with several processes. */
export async function measure(recipe: Recipe): Promise<Measurement | undefined> {
  const { trainer, model, fitOptions } = buildJob(recipe);
  const costs = recordCosts(trainer);
  const { samples, ...losses } = recordProgress(trainer);
  let message: string | undefined;
  try {
    await trainer.fit(model, fitOptions);
  } catch (error) {
    if (!(error instanceof NonFiniteError)) throw error;
    message = error.message;
  }
  if (!trainer.isGlobalZero) return undefined;
  const [, valLoss = 0] = losses.valLosses.at(-1) ?? [];
  if (!Number.isFinite(valLoss)) message ??= `The validation loss is ${valLoss} after step ${trainer.globalStep}.`;

  const skipped = trainer.precisionPlugin.conversion?.skipped ?? [];
  trainer.precisionPlugin.restoreModules();
  return {
    status: message ? "diverged" : trainer.interrupted ? "interrupted" : "finished",
    message,
    device: trainer.accelerator.describe(),
    steps: trainer.globalStep,
    ...losses,
    ...summarizeCosts([...costs.values()]),
    layers: summarizeLayers(samples),
    skipped,
  };
}
