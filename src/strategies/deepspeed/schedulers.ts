/** The learning-rate schedules that a DeepSpeed configuration can name, with DeepSpeed's formulas and defaults. */
import { z } from "zod";
import { type Optimizer, Scheduler } from "../../optim/index.js";
import { UsageError } from "../../support/errors.js";
import type { Description } from "../../support/state.js";

const rate = z.number().nonnegative();
const warmup = {
  warmup_num_steps: z.int().nonnegative().default(1000),
  warmup_type: z.enum(["log", "linear"]).default("log"),
};
const rates = { warmup_min_lr: rate.default(0), warmup_max_lr: rate.optional() };
const length = { total_num_steps: z.int().positive().optional() };
const ratios = { warmup_min_ratio: rate.default(0), cos_min_ratio: rate.default(0.0001) };

const named = <Name extends string, Shape extends z.ZodRawShape>(type: Name, params: Shape) =>
  z.strictObject({ type: z.literal(type), params: z.strictObject(params).prefault({} as never) });

export const schedulerSchema = z.discriminatedUnion("type", [
  named("WarmupLR", { ...warmup, ...rates }),
  named("WarmupDecayLR", { ...warmup, ...rates, ...length }),
  named("WarmupCosineLR", { ...warmup, ...ratios, ...length }),
]);

export class DeepSpeedLR extends Scheduler {
  #runLength = Infinity;

  constructor(
    optimizer: Optimizer,
    private readonly schedule: z.output<typeof schedulerSchema>,
  ) {
    super(optimizer, "step");
    this.apply();
  }

  override trainingSettings(): Description {
    return this.schedule;
  }

  protected override get spansRun(): boolean {
    const { type, params } = this.schedule;
    return type !== "WarmupLR" && params.total_num_steps === undefined;
  }

  override setTotalSteps(total: number): void {
    this.#runLength = total;
    const { type, params } = this.schedule;
    if (type === "WarmupLR" || Number.isFinite(params.total_num_steps ?? total)) return;
    throw new UsageError(
      `${type} cannot tell how long the run is. Set its total_num_steps, or the Trainer's maxSteps.`,
    );
  }

  protected rate(base: number): number {
    const { type, params } = this.schedule;
    // DeepSpeed's count is -1 during the first step.
    const count = this.steps - 1;
    const warmupSteps = Math.max(2, params.warmup_num_steps);
    const isWarming = count < warmupSteps;
    const warmth = params.warmup_type === "log" ? Math.log(count + 1) / Math.log(warmupSteps) : count / warmupSteps;
    const total = (type !== "WarmupLR" && params.total_num_steps) || this.#runLength;
    const decaySteps = Math.max(1, total - warmupSteps);
    if (type === "WarmupCosineLR") {
      const { warmup_min_ratio: first, cos_min_ratio: last } = params;
      if (count < 0) return 0;
      if (isWarming) return base * (first + (1 - first) * warmth);
      return base * (last + ((1 - last) * (1 + Math.cos((Math.PI * (count - warmupSteps + 1)) / decaySteps))) / 2);
    }
    const { warmup_min_lr: lowest, warmup_max_lr: highest = base } = params;
    const afterWarmup = type === "WarmupLR" ? 1 : Math.max(0, (total - count) / decaySteps);
    return lowest + (highest - lowest) * (count < 0 ? 0 : isWarming ? warmth : afterWarmup);
  }
}
