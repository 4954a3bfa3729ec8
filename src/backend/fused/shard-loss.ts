/** The two passes of a cross-entropy whose classes are split over ranks. */
import * as tf from "@tensorflow/tfjs";
import { declareTraits } from "../kernel-traits.js";
import { asMatrix, gradientStorage } from "./gradients.js";
import { run } from "./run.js";
import { toStorage } from "../storage.js";

declareTraits(["RowLogSumExp", "ShardCrossEntropyGrad"], { exempt: true });

/** The column of a row whose label is on another rank, or does not count. */
export const NO_COLUMN = -1;

/** The float32 log-sum-exp over the last axis, one for each row. */
export function rowLogSumExp(logits: tf.Tensor): tf.Tensor {
  return run("RowLogSumExp", { logits }, {}, (t) => tf.logSumExp(asMatrix(t.logits), 1));
}

/**
 * `scale · (mass · softmax(logits) − oneHot(columns))`, stored as the logits are. A row's mass is the probability that
 * this rank's classes have together, or 0 if the row does not count.
 */
export function shardLossGradient(logits: tf.Tensor, columns: tf.Tensor, mass: tf.Tensor, scale: number): tf.Tensor {
  return run("ShardCrossEntropyGrad", { logits, columns, mass }, { scale }, (t) => {
    const rows = asMatrix(t.logits);
    const isLabel = tf.equal(tf.expandDims(columns, 1), tf.range(0, rows.shape[1] as number, 1, "int32"));
    const difference = tf.sub(tf.mul(tf.softmax(rows), tf.expandDims(t.mass, 1)), tf.cast(isLabel, "float32"));
    return toStorage(tf.reshape(tf.mul(difference, scale), logits.shape), gradientStorage(logits));
  });
}
