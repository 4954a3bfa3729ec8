import type * as tf from "@tensorflow/tfjs";
import type { Accelerator } from "../accelerators/index.js";
import type { Module } from "../nn/index.js";
import { gradientNorm, type Optimizer } from "../optim/index.js";
import { UsageError } from "../support/errors.js";
import type { State } from "../support/state.js";

export type Gradients = Map<tf.Variable, tf.Tensor>;

/** A metric before its division, the form in which ranks can add theirs up. */
export type WeightedSum = { sum: number; weight: number };

/**
 * Decides where the work of a step happens. The Trainer makes each of these calls on every rank, in the same order.
 * The defaults are those of one process that holds the whole model.
 */
export abstract class Strategy {
  abstract readonly name: string;

  /** Only this rank prints, logs and writes files. */
  get isGlobalZero(): boolean {
    return true;
  }

  /** Called when the Trainer is made. Throws if the strategy cannot run on this hardware. */
  connect({ devices }: { accelerator: Accelerator; devices: number }): void {
    if (devices === 1) return;
    throw new UsageError(
      `devices is ${devices}, but strategy "${this.name}" runs on one device, which already uses every CPU core. Set devices to 1.`,
    );
  }

  /** May split or replace layers in place. Runs before the optimizer is made. */
  setupModule?(module: Module): void;

  teardown?(): void;

  /** This rank's part of a batch. Tensors made here are disposed after the step. */
  shardBatch<Batch>(batch: Batch): Batch {
    return batch;
  }

  /** Combines this rank's mean gradients, which stand for `weight` samples or tokens, with the other ranks'. */
  reduceGradients({ gradients }: { gradients: Gradients; weight: number }): Gradients {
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
