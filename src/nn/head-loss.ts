import * as tf from "@tensorflow/tfjs";
import { fused } from "../backend/index.js";

export interface OutputHead {
  forward(hidden: tf.Tensor): tf.Tensor;
  crossEntropy?(hidden: tf.Tensor, labels: tf.Tensor, options?: { ignoreIndex?: number }): tf.Scalar;
}

/** The mean cross-entropy of a head's logits. A head that is split by vocabulary never gathers them for this. */
export function headLoss(
  head: OutputHead,
  hidden: tf.Tensor,
  labels: tf.Tensor,
  options?: { ignoreIndex?: number },
): tf.Scalar {
  return tf.tidy(
    () => head.crossEntropy?.(hidden, labels, options) ?? fused.crossEntropy(head.forward(hidden), labels, options),
  );
}
