import type * as tf from "@tensorflow/tfjs";
import type { Accelerator } from "../accelerators/index.js";
import type { GradientSink } from "../backend/backward.js";
import { ALONE, type Communicator } from "../distributed/index.js";
import type { Module } from "../nn/index.js";
import { gradientNorm, type Optimizer, type Scheduler } from "../optim/index.js";
import type { Precision } from "../precision/index.js";
import { UsageError } from "../support/errors.js";
import type { State } from "../support/state.js";

/** @internal Every rank must `end` it, with or without a backward pass. */
export interface EarlyAverage extends GradientSink {
  /** The samples or tokens behind the gradients. With 0, they are left for `reduceGradients`. */
  weight: number;
}

export type Gradients = Map<tf.Variable, tf.Tensor>;

/** Mean gradients, which stand for `weight` samples or tokens. */
export type WeightedGradients = { gradients: Gradients; weight: number };

/** Gradients that wait for an optimizer step. Their mean is `sums` times `unit` over `weight`. */
export type PendingGradients = { sums: Gradients; unit: number; weight: number };

/** All ranks, one rank for each copy of the model, or the ranks that share this copy. */
export type RankSet = "world" | "data" | "tensor";

/** Settings of a run that come from a strategy's own configuration. */
export interface Preset {
  /** What messages call that configuration. */
  source: string;
  accumulateGradBatches?: number;
  gradientClipVal?: number;
  batchSize?: number;
  precision?: Precision;
  /** A warning for a fit that does not clip. */
  ifNotClipped?: string;
  /** For 16-mixed. A precision plugin has its own, which only an explicit setting here contradicts. */
  lossScale?: { options: { initScale?: number; growthInterval?: number }; isExplicit: boolean };
  /** `hasAuto` says that some settings come from the run's own optimizer, or from the schedulers that are replaced. */
  optimizer?: { hasAuto: boolean; make(parameters: tf.Variable[], own?: Optimizer): Optimizer };
  scheduler?: { hasAuto: boolean; make(optimizer: Optimizer, replaced: Scheduler[]): Scheduler };
}

export interface Hardware {
  accelerator: Accelerator;
  devices: number;
  /** @internal The Trainer's own setting. */
  accumulateGradBatches?: number;
}

export function requireHpu({ name }: Strategy, accelerator: Accelerator): void {
  if (accelerator.name === "hpu") return;
  throw new UsageError(
    `Strategy "${name}" needs accelerator "hpu", not "${accelerator.name}". Change the accelerator, or use strategy "auto".`,
  );
}

/** A metric before its division, the form in which ranks can add theirs up. */
export type WeightedSum = { sum: number; weight: number };

/**
 * Decides where the work of a step happens. The Trainer makes each of these calls on every rank, in the same order.
 * The defaults are those of one process that holds the whole model.
 */
export abstract class Strategy {
  abstract readonly name: string;

  /** @internal */
  preset: Preset | undefined;

  /** @internal The number of devices, if the strategy's own options give it. */
  get ownDevices(): number | undefined {
    return undefined;
  }

  get globalRank(): number {
    return 0;
  }

  get worldSize(): number {
    return 1;
  }

  /** Only this rank prints, logs and writes files. */
  get isGlobalZero(): boolean {
    return this.globalRank === 0;
  }

  /** All ranks, from the start of the first run on. */
  get world(): Communicator {
    return ALONE;
  }

  /** The ranks that hold the same part of the model, and read different batches. */
  get dataGroup(): Communicator {
    return ALONE;
  }

  /** Called when the Trainer is made. Throws if the strategy cannot run on this hardware. */
  connect({ devices }: Hardware): void {
    if (devices === 1) return;
    throw new UsageError(
      `devices is ${devices}, but strategy "${this.name}" runs on one device, which already uses every CPU core. Set devices to 1, or strategy to "ddp".`,
    );
  }

  /** May split or replace layers in place. Runs before the optimizer is made. */
  setupModule?(module: Module): void;

  /** @internal Brings the ranks together before each run. Returns a line for the user. */
  launch?(): Promise<string | undefined>;

  /** @internal Runs before the hooks hear of an error. */
  announceError?(error: unknown): void;

  /** @internal Ends all ranks after an error, and gives the error to throw. */
  abort?(error: unknown): Promise<unknown>;

  /** @internal `outlivesFit` marks an optimizer that its module may use again. */
  setupOptimizer?(module: Module, optimizer: Optimizer, options: { outlivesFit: boolean }): void;

  /** @internal The last thing that a fit does, unless it throws. */
  finishFit?(): void;

  /** @internal */
  releaseOptimizer?(): void;

  teardown?(): void;

  /** Every rank's value. Ranks that give different purposes are out of step, which ends the run. */
  allGather<T>(purpose: string, value: T, among?: RankSet): T[];
  allGather<T>(_purpose: string, value: T): T[] {
    return [value];
  }

  /** @internal For a batch that makes a whole step, if its gradients can be sent while they are computed. */
  averageEarly(): EarlyAverage | undefined {
    return undefined;
  }

  /** @internal What to add to the pending gradients for a batch. It may dispose those it is given. A weight of 0 is no batch. */
  accumulate(batch: WeightedGradients): WeightedGradients {
    return batch;
  }

  /** @internal The pending gradients as one process would hold them. */
  fullGradients(pending: PendingGradients): PendingGradients {
    return pending;
  }

  /** @internal */
  localGradients(pending: PendingGradients): PendingGradients {
    return pending;
  }

  /** This rank's part of a batch. Tensors made here are disposed after the step. */
  shardBatch<Batch>(batch: Batch): Batch {
    return batch;
  }

  /** Combines this rank's mean gradients with the other ranks'. */
  reduceGradients({ gradients }: WeightedGradients): Gradients {
    return gradients;
  }

  /** The L2 norm over the whole model. */
  gradientNorm(gradients: Gradients): number {
    return gradientNorm([...gradients.values()]);
  }

  optimizerStep(optimizer: Optimizer, gradients: Gradients, gradientScale: number): void {
    optimizer.step(gradients, { gradientScale });
  }

  reduceMetrics(sums: Map<string, WeightedSum>): Map<string, WeightedSum> {
    return sums;
  }

  /** Whether any rank wants to stop, so that all of them end at the same batch. */
  agreeToStop(wantsToStop: boolean): boolean {
    return wantsToStop;
  }

  /** The weights of the whole, unsplit model. */
  fullModuleState(module: Module): Record<string, tf.Tensor> {
    return module.stateDict();
  }

  loadModuleState(module: Module, weights: Record<string, tf.Tensor>): void {
    module.loadStateDict(weights, { strict: true });
  }

  fullOptimizerState(optimizer: Optimizer): State {
    return optimizer.stateDict();
  }

  loadOptimizerState(optimizer: Optimizer, state: State): void {
    optimizer.loadStateDict(state);
  }
}
