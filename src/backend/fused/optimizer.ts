import * as tf from "@tensorflow/tfjs";
import { runKernel } from "../engine-hook.js";
import { precisionPolicy } from "../kernel-precision.js";
import { declareTraits } from "../kernel-traits.js";
import { isNative, storageOf, toStorage } from "../storage.js";

declareTraits(["AdamUpdate", "SumOfSquares"], { exempt: true });

export interface AdamTensors {
  parameter: tf.Variable;
  firstMoment: tf.Variable;
  secondMoment: tf.Variable;
  gradient: tf.Tensor;
}

export interface AdamSettings {
  lr: number;
  beta1: number;
  beta2: number;
  eps: number;
  weightDecay: number;
  /** Counts from 1. */
  step: number;
  /** Multiplies the gradient, which saves clipping a pass of its own. */
  gradientScale?: number;
}

/** One step's constants: `p = p · keep - stepSize · m / (sqrt(v) · rootScale + eps)`. */
export interface AdamFactors {
  gradientScale: number;
  beta1: number;
  beta2: number;
  keep: number;
  stepSize: number;
  rootScale: number;
  eps: number;
}

export function plainAdamUpdate({ parameter, firstMoment, secondMoment, gradient }: AdamTensors, f: AdamFactors) {
  const g = tf.mul(gradient, f.gradientScale);
  const m = tf.add(tf.mul(firstMoment, f.beta1), tf.mul(g, 1 - f.beta1));
  const v = tf.add(tf.mul(secondMoment, f.beta2), tf.mul(tf.square(g), 1 - f.beta2));
  const change = tf.div(tf.mul(m, f.stepSize), tf.add(tf.mul(tf.sqrt(v), f.rootScale), f.eps));
  return [toStorage(tf.sub(tf.mul(parameter, f.keep), change), storageOf(parameter)), m, v];
}

export function applyAdam(tensors: AdamTensors, factors: AdamFactors): void {
  tf.tidy(() => {
    const [parameter, firstMoment, secondMoment] = isNative()
      ? runKernel<tf.Tensor[]>("AdamUpdate", { ...tensors }, factors)
      : precisionPolicy.with(null, () => plainAdamUpdate(tensors, factors));
    tensors.parameter.assign(parameter);
    tensors.firstMoment.assign(firstMoment);
    tensors.secondMoment.assign(secondMoment);
  });
}

/** AdamW's step, as PyTorch computes it. The native engine updates in place unless a tensor shares the data. */
export function adamUpdate(tensors: AdamTensors, settings: AdamSettings): void {
  const { lr, beta1, beta2, eps, weightDecay, step, gradientScale = 1 } = settings;
  const stepSize = lr / (1 - beta1 ** step);
  const rootScale = 1 / Math.sqrt(1 - beta2 ** step);
  applyAdam(tensors, { gradientScale, beta1, beta2, eps, stepSize, rootScale, keep: 1 - lr * weightDecay });
}

export function sumOfSquares(tensors: Iterable<tf.Tensor>): number {
  const one = (x: tf.Tensor) =>
    isNative() ? runKernel("SumOfSquares", { x }) : precisionPolicy.with(null, () => tf.sum(tf.square(x)));
  let total = 0;
  for (const x of tensors) total += tf.tidy(() => one(x).dataSync()[0]);
  return total;
}
