/** The two passes of a cross-entropy whose classes are split over ranks. They need the native engine, as ranks do. */
import type * as tf from "@tensorflow/tfjs";
import { runKernel } from "../engine-hook.js";
import { declareTraits } from "../kernel-traits.js";

declareTraits(["RowLogSumExp", "ShardCrossEntropyGrad"], { exempt: true });

/** The column of a row whose label is on another rank, or does not count. */
export const NO_COLUMN = -1;

/** The float32 log-sum-exp over the last axis, one for each row. */
export function rowLogSumExp(logits: tf.Tensor): tf.Tensor {
  return runKernel("RowLogSumExp", { logits });
}

/**
 * `scale · (mass · softmax(logits) − oneHot(columns))`, stored as the logits are. A row's mass is the probability that
 * this rank's classes have together, or 0 if the row does not count.
 */
export function shardLossGradient(logits: tf.Tensor, columns: tf.Tensor, mass: tf.Tensor, scale: number): tf.Tensor {
  return runKernel("ShardCrossEntropyGrad", { logits, columns, mass }, { scale });
}
