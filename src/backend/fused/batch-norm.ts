/** Batch normalization over the last axis, with the residual sum and the activation that often follow it. */
import * as tf from "@tensorflow/tfjs";
import { UsageError } from "../../support/errors.js";
import { runKernel, withoutGradients } from "../engine-hook.js";
import { precisionPolicy } from "../kernel-precision.js";
import { declareTraits } from "../kernel-traits.js";
import { isRecomputing } from "../recompute.js";
import { isNative } from "../storage.js";
import { areFloat, expectShapes, hasShape, run } from "./run.js";

declareTraits(["BatchNorm"], { rounds: ["x"] });
declareTraits(["ChannelMoments", "MoveAverage", "BatchNormGrad"], { exempt: true });

export const ACTIVATIONS = { linear: tf.clone, relu: tf.relu, relu6: tf.relu6 };

export interface BatchNormTensors {
  weight: tf.Tensor;
  bias: tf.Tensor;
  /** The running statistics, which training updates. */
  mean: tf.Variable;
  variance: tf.Variable;
}

export interface BatchNormOptions {
  /** Normalizes by the statistics of the batch, and moves the running ones towards them. */
  training?: boolean;
  eps?: number;
  /** The batch's share in the new running statistics. */
  momentum?: number;
  /** Added after the normalization, before the activation. */
  residual?: tf.Tensor;
  activation?: keyof typeof ACTIVATIONS;
}

export interface BatchNormAttrs {
  eps: number;
  activation: keyof typeof ACTIVATIONS;
  /** Whether the mean and the variance are those of `x`, so that the gradient has to pass through them. */
  training: boolean;
}

export type Operands = Record<"x" | "weight" | "bias" | "mean" | "variance", tf.Tensor> & { residual?: tf.Tensor };

function plainMoments(x: tf.Tensor): tf.Tensor[] {
  const { mean, variance } = tf.moments(tf.reshape(x, [-1, x.shape[x.rank - 1]]), 0);
  return [mean, variance];
}

function plainBatchNorm(t: Operands, { eps, activation, training }: BatchNormAttrs): tf.Tensor {
  const [mean, variance] = training ? plainMoments(t.x) : [t.mean, t.variance];
  const y = tf.add(tf.mul(tf.sub(t.x, mean), tf.mul(t.weight, tf.rsqrt(tf.add(variance, eps)))), t.bias);
  return ACTIVATIONS[activation](t.residual ? tf.add(y, t.residual) : y);
}

export function normalizeChannels(operands: Operands, attrs: BatchNormAttrs): tf.Tensor {
  return run("BatchNorm", operands, { ...attrs, hasResidual: !!operands.residual }, (t) => plainBatchNorm(t, attrs));
}

/** `y` is needed only with a residual and an activation. */
export function batchNormGradients(
  dy: tf.Tensor,
  [x, weight, bias, mean, variance, y]: tf.Tensor[],
  attrs: BatchNormAttrs,
) {
  const inputs = { x, weight, bias, mean, variance, dy, ...(y && { y }) };
  const [dx, dWeight, dBias, dResidual = dy] = runKernel<tf.Tensor[]>("BatchNormGrad", inputs, attrs);
  // Given statistics are seldom trained, and the share of a batch's own is already in dx.
  const ofStatistic = (gradient: () => tf.Tensor) => () =>
    attrs.training ? tf.zerosLike(mean) : precisionPolicy.with(null, () => tf.neg(tf.mul(gradient(), weight)));
  const padded = () => tf.add(variance, attrs.eps);
  return {
    x: () => dx,
    weight: () => dWeight,
    bias: () => dBias,
    residual: () => dResidual,
    mean: ofStatistic(() => tf.mul(dBias, tf.rsqrt(padded()))),
    variance: ofStatistic(() => tf.div(dWeight, tf.mul(padded(), 2))),
  };
}

tf.registerGradient({
  kernelName: "BatchNorm",
  inputsToSave: ["x", "weight", "bias", "mean", "variance"],
  outputsToSave: [true],
  gradFunc: (dy, saved, attrs) => batchNormGradients(dy as tf.Tensor, saved, attrs as unknown as BatchNormAttrs),
});

const outsideTraining = <T>(fn: () => T) => withoutGradients(() => precisionPolicy.with(null, fn));

/** The float32 mean and biased variance of each channel. They carry no gradient. */
export const channelMoments = (x: tf.Tensor): tf.Tensor[] =>
  outsideTraining(() => (isNative() ? runKernel<tf.Tensor[]>("ChannelMoments", { x }) : plainMoments(x)));

/** `average += (value · factor - average) · share`. Recomputed activations must not count a second time. */
export function updateAverage(average: tf.Variable, value: tf.Tensor, share: number, factor = 1): void {
  if (isRecomputing()) return;
  const plain = () => tf.add(average, tf.mul(tf.sub(tf.mul(value, factor), average), share));
  const moved = () => (isNative() ? runKernel("MoveAverage", { average, value }, { share, factor }) : plain());
  outsideTraining(() => average.assign(moved()));
}

/** `activation(normalized x · weight + bias + residual)` for `x` of `[..., channels]`, with PyTorch's statistics. */
export function batchNorm(x: tf.Tensor, tensors: BatchNormTensors, options: BatchNormOptions = {}): tf.Tensor {
  const { training = false, eps = 1e-5, momentum = 0.1, residual, activation = "linear" } = options;
  const { weight, bias, mean, variance } = tensors;
  const fits = x.rank > 1 && [weight, bias, mean, variance].every((each) => hasShape(each, x.shape.slice(-1)));
  const rule = "float32 x [batch, ..., channels], parameters [channels] and a residual shaped like x";
  const operands = { x, weight, bias, mean, variance, residual };
  expectShapes(
    fits && hasShape(residual, x.shape) && areFloat(...Object.values(operands)),
    "batchNorm",
    rule,
    operands,
  );
  if (!Object.hasOwn(ACTIVATIONS, activation)) {
    throw new UsageError(`batchNorm's activation is "${activation}". Use "linear", "relu" or "relu6".`);
  }
  if (!training) return normalizeChannels(operands, { eps, activation, training });
  const count = x.size / weight.size;
  if (!(count > 1)) {
    throw new UsageError(
      `Batch normalization needs more than one value for each channel to train, but its input has the shape ` +
        `[${x.shape}]. Use larger batches, or drop a short last batch.`,
    );
  }
  return tf.tidy(() => {
    const [batchMean, batchVariance] = channelMoments(x);
    updateAverage(mean, batchMean, momentum);
    updateAverage(variance, batchVariance, momentum, count / (count - 1));
    return normalizeChannels({ ...operands, mean: batchMean, variance: batchVariance }, { eps, activation, training });
  });
}
