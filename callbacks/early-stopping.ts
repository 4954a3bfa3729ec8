import { z } from "zod";
import { Callback, parseOptions, type State, type Trainer, type TrainerEvent } from "../src/api.js";
import { formatMetric } from "./format.js";
import { MetricWatch, modeOption } from "./metric-watch.js";

/** Ends a fit when a metric stops improving. */
export class EarlyStopping extends Callback {
  static readonly options = z.strictObject({
    monitor: z.string().min(1).default("val_loss").describe("The logged metric to follow."),
    mode: modeOption,
    patience: z.int().nonnegative().default(3).describe("Stop after this many checks in a row without improvement."),
    minDelta: z.number().nonnegative().default(0).describe("A change must be larger than this to be an improvement."),
    stoppingThreshold: z.number().optional().describe("Stop as soon as the metric is better than this."),
    checkFinite: z.boolean().default(true).describe("Stop as soon as the metric is NaN or infinite."),
  });

  bestScore: number | undefined;
  /** Checks since the last improvement. */
  waitCount = 0;
  private latest: number | undefined;
  private askedToStop = false;
  private isFitting = false;
  private readonly settings: z.output<typeof EarlyStopping.options>;
  private readonly watch: MetricWatch;

  constructor(options?: z.input<typeof EarlyStopping.options>) {
    super();
    this.settings = parseOptions("EarlyStopping", EarlyStopping.options, options);
    this.watch = new MetricWatch("EarlyStopping", this.settings.monitor);
  }

  override get stateKey(): string {
    return `EarlyStopping(${this.settings.mode} ${this.settings.monitor})`;
  }

  override onSetup({ stage }: TrainerEvent<"setup">): void {
    this.isFitting = stage === "fit";
    if (!this.isFitting) return;
    this.bestScore = this.latest = undefined;
    this.waitCount = 0;
    this.askedToStop = false;
    this.watch.reset();
  }

  override onFitStart({ trainer }: TrainerEvent<"fitStart">): void {
    this.decide(trainer);
  }

  override onValidationStart({ trainer }: TrainerEvent<"validationStart">): void {
    this.watch.validationStarts(trainer);
  }

  override onValidationEnd(event: TrainerEvent<"validationEnd">): void {
    // An uninterrupted run would not have had the validation that closes a shortened one.
    if (this.isFitting && !event.offSchedule) this.check(event.trainer, this.watch.afterValidation(event));
  }

  override onTrainEpochEnd({ trainer }: TrainerEvent<"trainEpochEnd">): void {
    this.check(trainer, this.watch.afterEpoch(trainer));
  }

  override onFitEnd(event: TrainerEvent<"fitEnd">): void {
    const { trainer, reason } = event;
    this.watch.warnIfNeverLogged(event);
    const cause = this.causeToStop();
    if (cause && reason === "requested" && trainer.isGlobalZero) {
      console.error(`Stopped early at step ${trainer.globalStep}: ${this.settings.monitor} ${cause}.`);
    }
  }

  override stateDict(): State {
    const { bestScore = null, latest = null, waitCount } = this;
    return { bestScore, latest, waitCount, comesFromValidation: this.watch.comesFromValidation };
  }

  override loadStateDict(state: State): void {
    this.bestScore = (state.bestScore as number | null) ?? undefined;
    this.latest = (state.latest as number | null) ?? undefined;
    this.waitCount = state.waitCount as number;
    this.watch.comesFromValidation = state.comesFromValidation as boolean;
  }

  private isBetter(value: number, than: number, margin = 0): boolean {
    return this.settings.mode === "min" ? value + margin < than : value - margin > than;
  }

  private check(trainer: Trainer, value: number | undefined): void {
    if (value === undefined) return;
    this.latest = value;
    const { bestScore } = this;
    const improved = bestScore === undefined || this.isBetter(value, bestScore, this.settings.minDelta);
    if (improved && Number.isFinite(value)) [this.bestScore, this.waitCount] = [value, 0];
    else this.waitCount++;
    this.decide(trainer);
  }

  /** A request that `minEpochs` put off is withdrawn if the metric recovers meanwhile. */
  private decide(trainer: Trainer): void {
    const wantsToStop = this.causeToStop() !== undefined;
    if (wantsToStop !== this.askedToStop && trainer.shouldStop === this.askedToStop) {
      trainer.shouldStop = this.askedToStop = wantsToStop;
    }
  }

  private causeToStop(): string | undefined {
    const { latest, bestScore = NaN, waitCount } = this;
    const { checkFinite, stoppingThreshold, patience } = this.settings;
    if (latest === undefined) return undefined;
    if (checkFinite && !Number.isFinite(latest)) return `is ${latest}`;
    if (stoppingThreshold !== undefined && this.isBetter(latest, stoppingThreshold)) {
      return `is ${formatMetric(latest)}, past the threshold of ${stoppingThreshold}`;
    }
    if (waitCount < Math.max(patience, 1)) return undefined;
    return `has not improved on ${formatMetric(bestScore)} for ${waitCount} ${waitCount === 1 ? "check" : "checks"}`;
  }
}
