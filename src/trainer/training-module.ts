import type * as tf from "@tensorflow/tfjs";
import type { Batch, DataModule, Tokenizer } from "../data/index.js";
import { Module } from "../nn/index.js";
import type { Optimizer, Scheduler } from "../optim/index.js";
import { UsageError } from "../support/errors.js";
import type { DataSource } from "./data-source.js";
import type { Stage } from "./events.js";
import type { Trainer } from "./trainer.js";

export interface LogOptions {
  /** Log a value for each optimizer step. The default in `trainingStep`. */
  onStep?: boolean;
  /** Log the weighted mean over the epoch. The default in `validationStep` and `testStep`. */
  onEpoch?: boolean;
  /** Show the value in the progress bar. */
  progBar?: boolean;
  /** This value's weight in means. Defaults to the weight of the batch. */
  batchSize?: number;
  /** Lightning's options, at the values that always hold here. */
  syncDist?: true;
  logger?: true;
  reduceFx?: "mean";
}

/**
 * The mean loss of a batch, or null to skip the batch. `weight` is the number of samples or tokens that the mean is
 * over. It defaults to the number of int32 labels in `ys` other than -100, or else to the number of rows.
 */
export type StepOutput = tf.Tensor | { loss: tf.Tensor; weight?: number } | null;

export interface SchedulerConfig {
  scheduler: Scheduler | Scheduler[];
  /** Defaults to the scheduler's own interval. */
  interval?: "step" | "epoch";
  /** The logged metric that a plateau scheduler follows. */
  monitor?: string;
}

export type OptimizerConfig =
  | Optimizer
  | tf.Optimizer
  | ({ optimizer: Optimizer | tf.Optimizer; lrScheduler?: Scheduler | SchedulerConfig } & Partial<SchedulerConfig>)
  | [optimizers: [Optimizer | tf.Optimizer], schedulers: (Scheduler | SchedulerConfig)[]];

export interface SetupContext {
  /** The run's data module, which has been set up. */
  readonly datamodule?: DataModule;
  /** The format of the checkpoint that the run is about to load, if any. Format 1 holds no fitted state. */
  readonly checkpointVersion?: number;
}

/** A model together with its steps and its optimizer. Tensors made in a step are disposed when it ends. */
export class TrainingModule<StepBatch = Batch> extends Module {
  /** Handed to the data module, so that text is encoded the way this model expects. */
  declare tokenizer?: Tokenizer;
  #trainer: Trainer | undefined;

  /**
   * Runs before each fit, validate, test or predict. The place to load weights or build layers late. It runs after the
   * data module's `setup` if it declares `context` without a default value, and before it otherwise.
   */
  setup?(stage: Stage, context?: SetupContext): void | Promise<void>;
  trainingStep?(batch: StepBatch, batchIndex: number): StepOutput;
  /** A returned loss is logged as `val_loss` unless the step logs that name itself. */
  validationStep?(batch: StepBatch, batchIndex: number): unknown;
  testStep?(batch: StepBatch, batchIndex: number): unknown;
  /** Without it, predict calls `forward(batch.xs)`. */
  predictStep?(batch: StepBatch, batchIndex: number): unknown;
  configureOptimizers?(): OptimizerConfig;
  /** The module's own data, for each split that the call and its data module do not give. */
  trainDataloader?(): DataSource | undefined;
  valDataloader?(): DataSource | undefined;
  testDataloader?(): DataSource | undefined;
  predictDataloader?(): DataSource | undefined;

  /** The Trainer that runs this module, or ran it last. */
  get trainer(): Trainer | undefined {
    return this.#trainer;
  }

  /** @internal */
  attachTrainer(trainer: Trainer): void {
    this.#trainer = trainer;
  }

  /** Records a number for loggers and callbacks. Does nothing outside a run, so that steps can be called directly. */
  log(name: string, value: number | tf.Tensor, options?: LogOptions): void {
    const number = typeof value === "object" && value?.size === 1 ? value.dataSync()[0] : value;
    if (typeof number !== "number") {
      const given = number?.shape ? `a tensor of shape [${number.shape}]` : String(number);
      throw new UsageError(
        `log("${name}") needs a number or a one-element tensor, but got ${given}. Take its mean first.`,
      );
    }
    this.#trainer?.metrics.log(name, number, options);
  }

  logDict(values: Record<string, number | tf.Tensor>, options?: LogOptions): void {
    for (const [name, value] of Object.entries(values)) this.log(name, value, options);
  }
}
