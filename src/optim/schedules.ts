import { z } from "zod";
import { UsageError } from "../support/errors.js";
import { parseOptions } from "../support/options.js";
import type { Description, State } from "../support/state.js";
import type { Optimizer } from "./optimizer.js";
import { Scheduler, type Interval } from "./scheduler.js";

const interval = (usual: Interval) =>
  z.enum(["step", "epoch"]).default(usual).describe("Advance after each optimizer step, or after each epoch.");
const minLr = z.number().nonnegative().default(0).describe("The rate never decays below this.");

/** A scheduler that a recipe can name. */
abstract class Configured<Settings extends { interval: Interval }> extends Scheduler {
  protected constructor(
    optimizer: Optimizer,
    protected readonly settings: Settings,
  ) {
    super(optimizer, settings.interval);
  }

  override trainingSettings(): Description {
    return this.settings;
  }
}

const warmupOptions = z.strictObject({
  warmupSteps: z.int().nonnegative().default(0).describe("Intervals over which the rate rises to its full value."),
  warmupRatio: z
    .number()
    .min(0)
    .max(1)
    .optional()
    .describe("In place of warmupSteps: the warm-up's share of the whole."),
  totalSteps: z.int().positive().optional().describe("Intervals in all, warm-up included. By default, the whole run."),
  minLr,
  interval: interval("step"),
});

/** A linear rise to the full rate, then a decay to `minLr` that ends with the run. */
abstract class WarmupDecay extends Configured<z.output<typeof warmupOptions>> {
  #total?: number;

  constructor(optimizer: Optimizer, options?: z.input<typeof warmupOptions>) {
    const { name } = new.target;
    const settings = parseOptions(name, warmupOptions, options);
    if (settings.warmupSteps > (settings.totalSteps ?? Infinity)) {
      throw new UsageError(
        `${name}: warmupSteps is ${settings.warmupSteps}, more than totalSteps (${settings.totalSteps}), which includes it.`,
      );
    }
    if (settings.warmupSteps > 0 && settings.warmupRatio !== undefined) {
      throw new UsageError(`${name} has both warmupSteps and warmupRatio. Remove one of them.`);
    }
    super(optimizer, settings);
    this.#total = settings.totalSteps;
    this.apply();
  }

  /** The share of the rate above `minLr` that is left when `progress`, from 0 to 1, of the decay has passed. */
  protected abstract remaining(progress: number): number;

  protected override get spansRun(): boolean {
    return this.settings.totalSteps === undefined;
  }

  override setTotalSteps(total: number): void {
    if (!this.spansRun) return;
    this.#total = Number.isFinite(total) ? total : undefined;
    this.#requireTotal();
    this.apply();
  }

  override step(): void {
    this.#requireTotal();
    super.step();
  }

  #requireTotal(): void {
    if (this.#total !== undefined) return;
    throw new UsageError(
      `${this.constructor.name} cannot tell how long the run is. Set its totalSteps, or the Trainer's maxSteps.`,
    );
  }

  protected rate(base: number): number {
    const { warmupRatio } = this.settings;
    const warmupSteps = warmupRatio ? Math.ceil(warmupRatio * (this.#total ?? 0)) : this.settings.warmupSteps;
    // Counting from 1 keeps the first step from being wasted at a rate of zero.
    if (this.steps < warmupSteps) return (base * Math.min(this.steps + 1, warmupSteps)) / warmupSteps;
    const progress = Math.min(1, (this.steps - warmupSteps) / Math.max(1, (this.#total ?? Infinity) - warmupSteps));
    const floor = Math.min(this.settings.minLr, base);
    return floor + (base - floor) * this.remaining(progress);
  }
}

/** A linear rise to the full rate, then half a cosine down to `minLr`. */
export class WarmupCosineLR extends WarmupDecay {
  static readonly options = warmupOptions;

  protected remaining(progress: number): number {
    return (1 + Math.cos(Math.PI * progress)) / 2;
  }
}

/** A linear rise to the full rate, then a straight line down to `minLr`: the usual schedule for fine-tuning. */
export class WarmupLinearLR extends WarmupDecay {
  static readonly options = warmupOptions;

  protected remaining(progress: number): number {
    return 1 - progress;
  }
}

/** Multiplies the rate by `gamma` every `stepSize` intervals. */
export class StepLR extends Configured<z.output<typeof StepLR.options>> {
  static readonly options = z.strictObject({
    stepSize: z.int().positive().describe("Intervals between two cuts."),
    gamma: z.number().positive().default(0.1).describe("Factor of each cut."),
    interval: interval("epoch"),
  });

  constructor(optimizer: Optimizer, options: z.input<typeof StepLR.options>) {
    super(optimizer, parseOptions("StepLR", StepLR.options, options));
  }

  protected rate(base: number): number {
    return base * this.settings.gamma ** Math.floor(this.steps / this.settings.stepSize);
  }
}

/** Multiplies the rate by `gamma` every interval. */
export class ExponentialLR extends Configured<z.output<typeof ExponentialLR.options>> {
  static readonly options = z.strictObject({
    gamma: z.number().positive().describe("Factor for each interval."),
    interval: interval("epoch"),
  });

  constructor(optimizer: Optimizer, options: z.input<typeof ExponentialLR.options>) {
    super(optimizer, parseOptions("ExponentialLR", ExponentialLR.options, options));
  }

  protected rate(base: number): number {
    return base * this.settings.gamma ** this.steps;
  }
}

/** Cuts the rate when a logged metric stops improving. */
export class ReduceLROnPlateau extends Configured<z.output<typeof ReduceLROnPlateau.options>> {
  static readonly options = z.strictObject({
    monitor: z.string().min(1).default("val_loss").describe("The logged metric to watch."),
    mode: z.enum(["min", "max"]).default("min").describe("Whether lower or higher is better."),
    factor: z.number().positive().lt(1).default(0.1).describe("Factor of each cut."),
    patience: z.int().nonnegative().default(10).describe("Intervals without improvement that are tolerated."),
    threshold: z.number().nonnegative().default(1e-4).describe("Smallest relative change that is an improvement."),
    cooldown: z.int().nonnegative().default(0).describe("Intervals after a cut that do not count against patience."),
    minLr,
    interval: interval("epoch"),
  });

  override readonly monitor: string = this.settings.monitor;
  #progress = { best: null as number | null, waited: 0, cooling: 0, cuts: 0 };

  constructor(optimizer: Optimizer, options?: z.input<typeof ReduceLROnPlateau.options>) {
    super(optimizer, parseOptions("ReduceLROnPlateau", ReduceLROnPlateau.options, options));
  }

  #improves(metric: number): boolean {
    const { best } = this.#progress;
    if (best === null) return Number.isFinite(metric);
    const gain = this.settings.mode === "min" ? best - metric : metric - best;
    return gain > Math.abs(best) * this.settings.threshold;
  }

  override step(metric?: number): void {
    if (typeof metric !== "number") {
      throw new UsageError(
        `ReduceLROnPlateau needs the value of "${this.monitor}". Log it, or set monitor to a metric that is logged.`,
      );
    }
    const progress = this.#progress;
    if (this.#improves(metric)) Object.assign(progress, { best: metric, waited: 0 });
    else progress.waited++;
    if (progress.cooling > 0) Object.assign(progress, { cooling: progress.cooling - 1, waited: 0 });
    if (progress.waited > this.settings.patience) {
      Object.assign(progress, { cuts: progress.cuts + 1, cooling: this.settings.cooldown, waited: 0 });
    }
    super.step();
  }

  protected rate(base: number): number {
    return Math.max(base * this.settings.factor ** this.#progress.cuts, Math.min(this.settings.minLr, base));
  }

  override stateDict(): State {
    return { ...super.stateDict(), progress: { ...this.#progress } };
  }

  override loadStateDict(state: State): void {
    super.loadStateDict(state);
    Object.assign(this.#progress, state.progress);
    this.apply();
  }
}
