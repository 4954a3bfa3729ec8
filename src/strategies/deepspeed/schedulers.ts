/** The learning-rate schedules that a DeepSpeed configuration can name, with DeepSpeed's formulas and defaults. */
import { z } from "zod";
import { type Optimizer, Scheduler } from "../../optim/index.js";
import { UsageError } from "../../support/errors.js";
import type { Description } from "../../support/state.js";

const rate = z.number().nonnegative();
const warmup = {
  warmup_num_steps: z.int().nonnegative().default(1000),
  warmup_type: z.enum(["log", "linear"]).default("log"),
  last_batch_iteration: z
    .literal(-1, { error: "a fit resumes its schedule from ckptPath, so leave this out" })
    .optional(),
};
const rates = { warmup_min_lr: rate.default(0), warmup_max_lr: rate.default(0.001) };
const length = { total_num_steps: z.int().positive().optional() };
const ratios = { warmup_min_ratio: rate.default(0), cos_min_ratio: rate.default(0.0001) };

const named = <Name extends string, Shape extends z.ZodRawShape>(type: Name, params: Shape) =>
  z.strictObject({ type: z.literal(type), params: z.strictObject(params).prefault({} as never) });

export const schedulerSchema = z.discriminatedUnion("type", [
  named("WarmupLR", { ...warmup, ...rates }),
  named("WarmupDecayLR", { ...warmup, ...rates, ...length }),
  named("WarmupCosineLR", { ...warmup, ...ratios, ...length }),
]);

type ScheduleConfig = z.output<typeof schedulerSchema>;

/** What "auto" made of the run's own settings. */
interface FromRun {
  /** The peak is each group's own rate. */
  keepsRate: boolean;
  warmup?: { warmupSteps?: number; warmupRatio?: number };
}

/** `auto` names the parameters that are left to the run, whose schedulers this one replaces. */
export function makeScheduler(optimizer: Optimizer, config: ScheduleConfig, auto: string[], replaced: Scheduler[]) {
  const settings = replaced.map((each): FromRun["warmup"] =>
    each.interval === "step" ? each.trainingSettings?.() : {},
  );
  const warmup = settings.find((each) => each?.warmupSteps || each?.warmupRatio) ?? {};
  return new DeepSpeedLR(optimizer, config, {
    keepsRate: auto.includes("warmup_max_lr"),
    warmup: auto.includes("warmup_num_steps") ? warmup : undefined,
  });
}

class DeepSpeedLR extends Scheduler {
  #runLength = Infinity;

  constructor(
    optimizer: Optimizer,
    private readonly schedule: ScheduleConfig,
    private readonly fromRun: FromRun,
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
    const total = (type !== "WarmupLR" && params.total_num_steps) || this.#runLength;
    const { keepsRate, warmup } = this.fromRun;
    const ownSteps = warmup && (warmup.warmupRatio ? Math.ceil(warmup.warmupRatio * total) : (warmup.warmupSteps ?? 0));
    const warmupSteps = Math.max(2, ownSteps ?? params.warmup_num_steps);
    const isWarming = count < warmupSteps;
    const warmth = params.warmup_type === "log" ? Math.log(count + 1) / Math.log(warmupSteps) : count / warmupSteps;
    const decaySteps = Math.max(1, total - warmupSteps);
    if (type === "WarmupCosineLR") {
      const { warmup_min_ratio: first, cos_min_ratio: last } = params;
      if (count < 0) return 0;
      if (isWarming) return base * (first + (1 - first) * warmth);
      const progress = Math.min(1, (count - warmupSteps + 1) / decaySteps);
      return base * (last + ((1 - last) * (1 + Math.cos(Math.PI * progress))) / 2);
    }
    const [lowest, highest] = [params.warmup_min_lr, keepsRate ? base : params.warmup_max_lr];
    const afterWarmup = type === "WarmupLR" ? 1 : Math.max(0, (total - count) / decaySteps);
    return lowest + (highest - lowest) * (count < 0 ? 0 : isWarming ? warmth : afterWarmup);
  }
}
