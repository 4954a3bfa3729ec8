import type * as tf from "@tensorflow/tfjs";
import { Adam, AdamW, type Optimizer, SGD } from "../../optim/index.js";
import { UsageError } from "../../support/errors.js";
import type { Preset } from "../strategy.js";
import type { DeepSpeedConfig } from "./config.js";
import { DeepSpeedLR } from "./schedulers.js";

function makeOptimizer(config: NonNullable<DeepSpeedConfig["optimizer"]>, parameters: tf.Variable[]): Optimizer {
  if (config.type === "sgd") {
    const { weight_decay: weightDecay, ...rest } = config.params;
    return new SGD(parameters, { ...rest, weightDecay });
  }
  // DeepSpeed's Adam decouples its weight decay unless told otherwise.
  const { weight_decay: weightDecay, adam_w_mode: isDecoupled, ...rest } = config.params;
  return new (config.type === "adamw" || isDecoupled ? AdamW : Adam)(parameters, { ...rest, weightDecay });
}

/** DeepSpeed's rule: train_batch_size = micro-batch x accumulation x replicas, and any two give the third. */
function solveBatching(config: DeepSpeedConfig, replicas: number) {
  const { train_batch_size: whole, train_micro_batch_size_per_gpu: micro, gradient_accumulation_steps: steps } = config;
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
export function presetOf(config: DeepSpeedConfig, replicas: number): Preset {
  const { bf16, fp16, optimizer, scheduler } = config;
  const { initial_scale_power: power, loss_scale_window: growthInterval } = fp16?.enabled ? fp16 : {};
  const initScale = power === undefined ? undefined : 2 ** power;
  return {
    source: "the DeepSpeed config",
    ...solveBatching(config, replicas),
    gradientClipVal: config.gradient_clipping,
    precision: bf16?.enabled ? "bf16-mixed" : fp16?.enabled ? "16-mixed" : undefined,
    lossScale: initScale || growthInterval ? { initScale, growthInterval } : undefined,
    optimizer: optimizer && ((parameters) => makeOptimizer(optimizer, parameters)),
    scheduler: scheduler && ((made) => new DeepSpeedLR(made, scheduler)),
  };
}
