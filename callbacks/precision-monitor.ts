import { z } from "zod";
import { Callback, type Fp8Statistics, parseOptions, type Trainer, type TrainerEvent, watchFp8 } from "../src/api.js";

const USUAL_INTERVAL = 50;
const SAMPLES_IN_A_SHORT_FIT = 20;
const TENSOR_NAMES = { input: "input", weight: "weight", gradOutput: "grad_output", output: "output" };

/** One step's figures by layer, under names such as `input_amax` and `output_snr`. */
export interface Fp8Sample {
  step: number;
  layers: Map<string, Record<string, number>>;
}

/** Whether the step now being computed is sampled. By default the first never is: delayed scales are still 1 there. */
export function isSampledStep({ globalStep, estimatedSteps = Infinity }: Trainer, everyNSteps?: number): boolean {
  const automatic = Math.max(2, Math.min(USUAL_INTERVAL, Math.ceil(estimatedSteps / SAMPLES_IN_A_SHORT_FIT)));
  return (globalStep + 1) % (everyNSteps ?? automatic) === 0;
}

const mean = (values: number[]) => values.reduce((sum, value) => sum + value, 0) / values.length;

/** A layer runs several times in a step if gradients accumulate or the layer is shared. */
function combine(reports: Fp8Statistics[]): Record<string, number> {
  const figures: Record<string, number> = {};
  for (const [tensor, name] of Object.entries(TENSOR_NAMES)) {
    const own = reports.filter((report) => report.tensor === tensor);
    const casts = own.filter((report) => report.tensor !== "output");
    if (casts.length > 0) {
      figures[`${name}_amax`] = casts.reduce((largest, { amax }) => Math.max(largest, amax), 0);
      figures[`${name}_scale`] = casts[casts.length - 1].scale;
      figures[`${name}_saturated`] = mean(casts.map(({ saturated }) => saturated));
      figures[`${name}_flushed`] = mean(casts.map(({ flushed }) => flushed));
    }
    // Noise is averaged as power. In decibels, one exact cast would hide several bad ones.
    if (own.length > 0) figures[`${name}_snr`] = -10 * Math.log10(mean(own.map(({ snr }) => 10 ** (-snr / 10))));
  }
  return figures;
}

/** Logs what FP8 or int8 does to each layer in a sample of the training steps. The run's own numbers stay as they are. */
export class PrecisionMonitor extends Callback {
  static readonly options = z.strictObject({
    everyNSteps: z
      .int()
      .positive()
      .optional()
      .describe("Sample every Nth optimizer step. The default is 50, or less to sample a short fit about 20 times."),
  });

  /** @internal */ latest: Fp8Sample | undefined;
  private readonly everyNSteps: number | undefined;
  private open?: { step: number; reports: Map<string, Fp8Statistics[]> };
  private stopWatching?: () => void;
  private hasSampled = false;

  constructor(options?: z.input<typeof PrecisionMonitor.options>) {
    super();
    this.everyNSteps = parseOptions("PrecisionMonitor", PrecisionMonitor.options, options).everyNSteps;
  }

  override onFitStart(): void {
    this.latest = this.open = undefined;
    this.hasSampled = false;
  }

  override onTrainBatchStart({ trainer, module }: TrainerEvent<"trainBatchStart">): void {
    const step = trainer.globalStep + 1;
    if (this.open?.step !== step) {
      this.open = isSampledStep(trainer, this.everyNSteps) ? { step, reports: new Map() } : undefined;
    }
    const reports = this.open?.reports;
    if (!reports) return;
    this.stopWatching = watchFp8(module, (layer, statistics) => {
      if (!reports.get(layer)?.push(statistics)) reports.set(layer, [statistics]);
    });
  }

  override onBeforeOptimizerStep({ trainer }: TrainerEvent<"beforeOptimizerStep">): void {
    if (!this.open) return;
    const { step, reports } = this.open;
    const { precision } = trainer.precisionPlugin;
    const format = precision === "int8-mixed" ? "int8" : "FP8";
    if (reports.size > 0) {
      this.latest = { step, layers: new Map([...reports].map(([layer, own]) => [layer, combine(own)])) };
      for (const [layer, figures] of this.latest.layers) {
        for (const [name, value] of Object.entries(figures))
          trainer.logMetrics({ [`${format.toLowerCase()}/${layer}/${name}`]: value });
      }
    } else if (!this.hasSampled) {
      const cause =
        precision === "fp8" || precision === "int8-mixed"
          ? "Every layer is left in bf16"
          : `The precision is "${precision}", not "fp8"`;
      notify(trainer, `no layer ran in ${format}, so there is nothing to log. ${cause}.`);
    }
    this.hasSampled = true;
  }

  /** Validation can come between two batches of one step, and is no part of the sample. */
  override onTrainBatchEnd(): void {
    this.stopWatching?.();
  }

  override onFitEnd({ trainer }: TrainerEvent<"fitEnd">): void {
    if (this.hasSampled || trainer.interrupted) return;
    notify(
      trainer,
      `the fit ended at step ${trainer.globalStep}, before any sample. Train longer or sample more often.`,
    );
  }

  override onTeardown(): void {
    this.stopWatching?.();
  }
}

function notify(trainer: Trainer, message: string): void {
  if (trainer.isGlobalZero) console.error(`PrecisionMonitor: ${message}`);
}
