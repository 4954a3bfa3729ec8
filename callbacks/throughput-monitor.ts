import { z } from "zod";
import { Callback, parseOptions, type State, type TrainerEvent } from "../src/api.js";
import { RateMeter, type Work, workIn } from "./rate-meter.js";

const UNITS = ["batches", "samples", "tokens"] as const;

/** Logs how many batches, samples and tokens training has seen, and how many it gets through in a second. */
export class ThroughputMonitor extends Callback {
  static readonly options = z.strictObject({
    windowSize: z.int().positive().default(50).describe("Rates are over this many of the latest batches."),
  });

  private readonly windowSize: number;
  private meter!: RateMeter;
  private totals: Work = { batches: 0, samples: 0, tokens: 0 };

  constructor(options?: z.input<typeof ThroughputMonitor.options>) {
    super();
    this.windowSize = parseOptions("ThroughputMonitor", ThroughputMonitor.options, options).windowSize;
  }

  override onSetup({ stage }: TrainerEvent<"setup">): void {
    this.meter = new RateMeter(this.windowSize);
    if (stage === "fit") this.totals = { batches: 0, samples: 0, tokens: 0 };
  }

  override onTrainEpochStart(): void {
    this.meter.restartClock();
  }

  override onValidationEnd(): void {
    this.meter.restartClock();
  }

  override onTrainBatchEnd({ trainer, batch, stepped }: TrainerEvent<"trainBatchEnd">): void {
    const parts = trainer.strategy.allGather("counting work", workIn(batch), "data");
    const work: Work = { batches: 0, samples: 0, tokens: 0 };
    for (const unit of UNITS) work[unit] = parts.reduce((sum, part) => sum + part[unit], 0);
    this.meter.add(work);
    for (const unit of UNITS) this.totals[unit] += work[unit];
    if (!stepped || !trainer.isLoggingStep) return;
    for (const unit of UNITS.filter((name) => this.totals[name] > 0)) {
      trainer.logMetrics({
        [`throughput/${unit}`]: this.totals[unit],
        [`throughput/${unit}_per_sec`]: this.meter.perSecond(unit),
      });
    }
  }

  override stateDict(): State {
    return { ...this.totals };
  }

  override loadStateDict(state: State): void {
    for (const unit of UNITS) this.totals[unit] = state[unit] as number;
  }
}
