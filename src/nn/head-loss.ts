import * as tf from "@tensorflow/tfjs";
import { countedRows, linearCrossEntropy, ROWS_AT_A_TIME } from "../backend/fused/head-loss.js";
import { checkpointed, fused } from "../backend/index.js";
import { isNative } from "../backend/storage.js";
import { Linear } from "./layers.js";

export interface OutputHead {
  readonly outFeatures?: number;
  forward(hidden: tf.Tensor): tf.Tensor;
  crossEntropy?(hidden: tf.Tensor, labels: tf.Tensor, options?: { ignoreIndex?: number }): tf.Scalar;
}

/** Below this, the logits are no larger than the other activations. */
const LARGE_VOCABULARY = 4096;

const isPlainLinear = (head: OutputHead): head is Linear => head.forward === Linear.prototype.forward;

/** For a head of any kind. It runs again in the backward pass, which spares holding its logits. */
function lossInParts(head: OutputHead, rows: tf.Tensor, labels: tf.Tensor): tf.Scalar {
  const shares: tf.Tensor[] = [];
  for (let first = 0; first < labels.size; first += ROWS_AT_A_TIME) {
    const count = Math.min(ROWS_AT_A_TIME, labels.size - first);
    const loss = (x: tf.Tensor, ys: tf.Tensor) => tf.tidy(() => fused.crossEntropy(head.forward(x), ys));
    const part = [rows, labels].map((whole) => tf.slice(whole, first, count));
    shares.push(tf.mul(count === labels.size ? loss(part[0], part[1]) : checkpointed(loss, part), count / labels.size));
  }
  return tf.addN(shares) as tf.Scalar;
}

/**
 * The mean cross-entropy of a head's logits. Those of a large vocabulary are never whole: they are made for a few rows
 * at a time, and not at all for ignored labels. A head that is split by vocabulary never gathers them.
 */
export function headLoss(
  head: OutputHead,
  hidden: tf.Tensor,
  labels: tf.Tensor,
  options?: { ignoreIndex?: number },
): tf.Scalar {
  return tf.tidy(() => {
    const own = head.crossEntropy?.(hidden, labels, options);
    if (own) return own;
    const whole = () => fused.crossEntropy(head.forward(hidden), labels, options);
    const fits = labels.dtype === "int32" && tf.util.arraysEqual(labels.shape, hidden.shape.slice(0, -1));
    if (!fits || (head.outFeatures ?? 0) < LARGE_VOCABULARY) return whole();
    const [rows, counted] = countedRows(hidden, labels, options?.ignoreIndex ?? -100);
    if (counted.size === 0) return whole();
    if (isNative() && isPlainLinear(head)) return linearCrossEntropy(rows, head.weight, head.bias, counted);
    return lossInParts(head, rows, counted);
  });
}
