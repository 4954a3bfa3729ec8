import { join, resolve } from "node:path";
import * as tf from "@tensorflow/tfjs";
import { EventEmitter } from "eventemitter3";
import { z } from "zod";
import type { Accelerator } from "../accelerators/index.js";
import type { DataModule } from "../data/index.js";
import type { Optimizer, Scheduler } from "../optim/index.js";
import type { PrecisionPlugin } from "../plugins/index.js";
import type { Strategy } from "../strategies/index.js";
import { UsageError } from "../support/errors.js";
import { parseOptions } from "../support/options.js";
import type { Described } from "../support/state.js";
import { assemble } from "./assemble.js";
import type { Callback } from "./callback.js";
import type { CheckpointIO } from "./checkpoints/checkpoint-io.js";
import { captureCheckpoint } from "./checkpoints/checkpoint.js";
import type { BatchReader, DataSource } from "./data-source.js";
import type { Metrics, Stage, TrainerEvents } from "./events.js";
import { toTrainingModule } from "./layers-module.js";
import type { Logger } from "./loggers/logger.js";
import { evaluate, predict } from "./loops/evaluate.js";
import { fit } from "./loops/fit.js";
import type { Optimization } from "./loops/optimization.js";
import { MetricTracker } from "./metrics.js";
import {
  applyShorthands,
  fromLightning,
  type TrainerOptions,
  trainerOptions,
  type TrainerSettings,
} from "./options.js";
import { applyPreset } from "./preset.js";
import type { Profiler } from "./profilers.js";
import { Progress } from "./progress.js";
import { type FitOptions, parseRequest, type RunOptions } from "./request.js";
import { createRunFolder } from "./run-folder.js";
import { Run } from "./run.js";
import type { TrainingModule } from "./training-module.js";

const saveOptions = z.strictObject({ weightsOnly: z.boolean().default(false), withBase: z.boolean().default(false) });

/** A module, or a compiled `tf.LayersModel` as it is. */
export type Trainable = TrainingModule<unknown> | tf.LayersModel;

/**
 * Trains and evaluates models.
 *
 * ```ts
 * const trainer = new Trainer({ precision: "bf16-mixed", maxEpochs: 3 });
 * await trainer.fit(model, { train, val });
 * ```
 */
export class Trainer extends EventEmitter<TrainerEvents> {
  static readonly options = trainerOptions;

  /** The options, with defaults filled in. */
  readonly settings: Readonly<TrainerSettings>;
  readonly accelerator: Accelerator;
  readonly strategy: Strategy;
  readonly precisionPlugin: PrecisionPlugin;
  readonly checkpointIO: CheckpointIO;
  readonly callbacks: readonly Callback[];
  readonly loggers: readonly Logger[];
  readonly profiler: Profiler | undefined;

  /** Set this to end a fit after the current batch. */
  shouldStop = false;
  /** Whether a signal ended the latest run. */
  interrupted = false;
  /** The optimizer steps that the fit will have made at its end, if that can be known. */
  estimatedSteps: number | undefined;
  /** The module of the latest run. */
  module: TrainingModule<unknown> | undefined;
  /** The latest checkpoint that this Trainer wrote, and that a fit can resume from. */
  lastCheckpointPath: string | undefined;

  /** @internal */ readonly metrics: MetricTracker;
  /** @internal */ progress = new Progress();
  /** @internal */ optimization: Optimization | undefined;
  /** @internal */ trainingData: { reader?: BatchReader; sources: Record<string, Described | undefined> } = {
    sources: {},
  };
  #run: Run | undefined;
  #logDir: string | undefined;
  #hasFitted = false;

  constructor(options?: TrainerOptions) {
    super();
    const settings = applyShorthands(parseOptions("Trainer", trainerOptions, fromLightning(options)));
    const parts = assemble(settings);
    this.settings = applyPreset(settings, parts.strategy.preset);
    this.accelerator = parts.accelerator;
    this.strategy = parts.strategy;
    this.precisionPlugin = parts.precisionPlugin;
    this.checkpointIO = parts.checkpointIO;
    this.callbacks = parts.callbacks;
    this.loggers = parts.loggers;
    this.profiler = parts.profiler;
    this.metrics = new MetricTracker(this.strategy);
  }

  /** Optimizer steps made so far. */
  get globalStep(): number {
    return this.progress.globalStep;
  }

  /** Counts from 0. */
  get currentEpoch(): number {
    return this.progress.epoch;
  }

  /** The latest value of everything that has been logged. */
  get callbackMetrics(): Metrics {
    return this.metrics.latest;
  }

  get progressBarMetrics(): Metrics {
    return this.metrics.shown;
  }

  /** Whether `logEveryNSteps` sends the latest step to the loggers. */
  get isLoggingStep(): boolean {
    return this.globalStep % this.settings.logEveryNSteps === 0;
  }

  get optimizers(): Optimizer[] {
    return this.optimization ? [this.optimization.optimizer] : [];
  }

  get schedulers(): Scheduler[] {
    return this.optimization?.schedules.map(({ scheduler }) => scheduler) ?? [];
  }

  get globalRank(): number {
    return this.strategy.globalRank;
  }

  get worldSize(): number {
    return this.strategy.worldSize;
  }

  get isGlobalZero(): boolean {
    return this.strategy.isGlobalZero;
  }

  /** `<defaultRootDir>/version_N`, created when first asked for. Each further fit gets the next number. */
  get logDir(): string {
    const { defaultRootDir } = this.settings;
    if (!this.isGlobalZero) return this.#logDir ?? resolve(defaultRootDir);
    return (this.#logDir ??= createRunFolder(defaultRootDir));
  }

  /** @internal Rank 0 makes the run's folder, and tells the others. */
  shareLogDir(): void {
    [this.#logDir] = this.strategy.allGather("naming the run's folder", this.logDir);
  }

  /** Trains from step 0, or from where `ckptPath` left off. */
  async fit(
    model: Trainable,
    data?: FitOptions | DataSource | DataModule,
    options?: FitOptions | DataSource,
  ): Promise<void> {
    await this.#start("fit", model, data, options, fit);
  }

  async validate(
    model: Trainable,
    data?: RunOptions | DataSource | DataModule,
    options?: RunOptions,
  ): Promise<Metrics> {
    return this.#start("validate", model, data, options, evaluate);
  }

  async test(model: Trainable, data?: RunOptions | DataSource | DataModule, options?: RunOptions): Promise<Metrics> {
    return this.#start("test", model, data, options, evaluate);
  }

  /** One output for each batch. The caller disposes the tensors in them. */
  async predict<Output = tf.Tensor>(
    model: Trainable,
    data?: RunOptions | DataSource | DataModule,
    options?: RunOptions,
  ): Promise<Output[]> {
    return (await this.#start("predict", model, data, options, predict)) as Output[];
  }

  /** Adds values to `callbackMetrics` and to the loggers' row for the current step. For use in callbacks. */
  logMetrics(metrics: Metrics, options?: { progBar?: boolean }): void {
    for (const [name, value] of Object.entries(metrics)) this.metrics.record(name, value, options?.progBar);
  }

  /** Saves all that a fit needs to resume. Works in hooks, and after the fit. Every rank must call it. Returns the path. */
  saveCheckpoint(
    path = join(this.logDir, "checkpoints", "last.safetensors"),
    options?: z.input<typeof saveOptions>,
  ): string {
    const { weightsOnly, withBase } = parseOptions("saveCheckpoint", saveOptions, options);
    tf.tidy(() => {
      const checkpoint = captureCheckpoint(this, { weightsOnly, withBase });
      if (this.isGlobalZero) this.checkpointIO.saveCheckpoint(checkpoint, path);
    });
    // The logs are made as durable as the checkpoint, so that a kill leaves no gap before the step to resume from.
    this.#run?.flushLoggers();
    // No rank goes on before the file is there.
    const [written] = this.strategy.allGather("saving a checkpoint", path);
    if (!weightsOnly) this.lastCheckpointPath = written;
    return written;
  }

  removeCheckpoint(path: string): void {
    if (this.isGlobalZero) this.checkpointIO.removeCheckpoint(path);
  }

  /** Frees the optimizer's state, which is kept after a fit so that `saveCheckpoint` still works. */
  dispose(): void {
    this.optimization?.dispose();
    this.strategy.releaseOptimizer?.();
    this.optimization = undefined;
  }

  async #start<Result>(
    stage: Stage,
    model: Trainable,
    data: unknown,
    options: unknown,
    loop: (run: Run) => Promise<Result>,
  ): Promise<Result> {
    if (this.#run) {
      throw new UsageError(
        `${stage}() was called while this Trainer is running. Await the earlier call, or use another Trainer.`,
      );
    }
    const module = toTrainingModule(model, stage);
    const request = parseRequest(stage, module, data, options);
    if (stage === "fit" || module !== this.module) this.#forgetProgress();
    if (stage === "fit") {
      if (this.#hasFitted) this.#logDir = undefined;
      this.#hasFitted = true;
    }
    this.module = module;
    this.shouldStop = this.interrupted = false;
    this.#run = new Run(this, module, stage, request);
    try {
      return await this.#run.execute(loop);
    } catch (error) {
      throw this.strategy.abort ? await this.strategy.abort(error) : error;
    } finally {
      this.#run = undefined;
    }
  }

  #forgetProgress(): void {
    this.dispose();
    this.progress = new Progress();
    this.metrics.reset();
  }
}
