import type { Precision } from "../../precision/index.js";
import { UsageError } from "../../support/errors.js";
import type { Preset } from "../strategy.js";
import type { DeepSpeedConfig } from "./config.js";
import { makeOptimizer } from "./optimizers.js";
import { makeScheduler } from "./schedulers.js";

const LOSS_SCALE_WINDOW = 1000;
const PRECISION_OF: Record<string, Precision> = { bfloat16: "bf16-mixed", float16: "16-mixed" };

/** DeepSpeed's rule: train_batch_size = micro-batch x accumulation x replicas, and any two give the third. */
function solveBatching(config: DeepSpeedConfig, replicas: number, ownSteps: number) {
  const { train_batch_size: whole, train_micro_batch_size_per_gpu: micro, auto } = config;
  const isLeftToRun = micro === undefined && auto?.includes("gradient_accumulation_steps");
  const steps = isLeftToRun ? ownSteps : config.gradient_accumulation_steps;
  if (whole === undefined) return { accumulateGradBatches: steps, batchSize: micro };
  const accumulateGradBatches = steps ?? (micro === undefined ? 1 : whole / micro / replicas);
  const batchSize = micro ?? whole / accumulateGradBatches / replicas;
  const fits = [accumulateGradBatches, batchSize].every(Number.isInteger);
  if (fits && batchSize * accumulateGradBatches * replicas === whole) return { accumulateGradBatches, batchSize };
  throw new UsageError(
    `train_batch_size is ${whole}, which is not train_micro_batch_size_per_gpu (${micro ?? "any"}) times ` +
      `gradient_accumulation_steps (${steps ?? "any"}) times ${replicas} data-parallel ranks. Correct it, or remove it.`,
  );
}

/** What a configuration says about the Trainer's settings. */
export function presetOf(config: DeepSpeedConfig, replicas: number, ownSteps: number): Preset {
  const { bf16, fp16, optimizer, scheduler, dtype = "", auto = [] } = config;
  const mayBeFp16 = fp16?.enabled || auto.includes("fp16.enabled");
  const { initial_scale_power: power, loss_scale_window: growthInterval } = (mayBeFp16 && fp16) || {};
  const initScale = power === undefined ? undefined : 2 ** power;
  const autoIn = (prefix: string) =>
    auto.flatMap((path) => (path.startsWith(prefix) ? [path.slice(prefix.length)] : []));
  const [optimizerAuto, schedulerAuto] = [autoIn("optimizer.params."), autoIn("scheduler.params.")];
  return {
    source: "the DeepSpeed config",
    ...solveBatching(config, replicas, ownSteps),
    gradientClipVal: config.gradient_clipping,
    precision: bf16?.enabled ? "bf16-mixed" : fp16?.enabled ? "16-mixed" : PRECISION_OF[dtype],
    lossScale: {
      options: { initScale, growthInterval: growthInterval ?? LOSS_SCALE_WINDOW },
      isExplicit: initScale !== undefined || growthInterval !== undefined,
    },
    optimizer: optimizer && {
      hasAuto: optimizerAuto.length > 0,
      make: (parameters, own) => makeOptimizer(optimizer, optimizerAuto, parameters, own),
    },
    scheduler: scheduler && {
      hasAuto: schedulerAuto.length > 0,
      make: (made, replaced) => makeScheduler(made, scheduler, schedulerAuto, replaced),
    },
  };
}
