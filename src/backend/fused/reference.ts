/** The fused ops in plain tfjs: the tests' reference, and what runs on engines other than the native one. */
import * as tf from "@tensorflow/tfjs";

export type GeluApproximation = "none" | "tanh";

export function linear(x: tf.Tensor, weight: tf.Tensor, bias?: tf.Tensor): tf.Tensor {
  const [outputs, inputs] = weight.shape;
  const rows = x.shape.slice(0, -1);
  const y = tf.matMul(tf.reshape(x, [tf.util.sizeFromShape(rows), inputs]), weight, false, true);
  return tf.reshape(bias ? tf.add(y, bias) : y, [...rows, outputs]);
}

export function rmsNorm(x: tf.Tensor, weight: tf.Tensor, eps: number): tf.Tensor {
  return tf.mul(tf.mul(x, tf.rsqrt(tf.add(tf.mean(tf.square(x), -1, true), eps))), weight);
}

export function layerNorm(x: tf.Tensor, weight: tf.Tensor, bias: tf.Tensor | undefined, eps: number): tf.Tensor {
  const y = rmsNorm(tf.sub(x, tf.mean(x, -1, true)), weight, eps);
  return bias ? tf.add(y, bias) : y;
}

export function rotary(x: tf.Tensor, cos: tf.Tensor, sin: tf.Tensor): tf.Tensor {
  const [first, second] = tf.split(x, 2, 3);
  const [c, s] = [tf.expandDims(cos, 1), tf.expandDims(sin, 1)];
  return tf.concat([tf.sub(tf.mul(first, c), tf.mul(second, s)), tf.add(tf.mul(second, c), tf.mul(first, s))], 3);
}

export function swiGlu(gate: tf.Tensor, up: tf.Tensor): tf.Tensor {
  return tf.mul(tf.mul(gate, tf.sigmoid(gate)), up);
}

export function gelu(x: tf.Tensor, approximate: GeluApproximation): tf.Tensor {
  const curve =
    approximate === "tanh"
      ? tf.tanh(tf.mul(tf.add(x, tf.mul(tf.mul(tf.square(x), x), 0.044715)), Math.sqrt(2 / Math.PI)))
      : tf.erf(tf.mul(x, Math.SQRT1_2));
  return tf.mul(tf.mul(x, 0.5), tf.add(curve, 1));
}

export function embedding(weight: tf.Tensor, ids: tf.Tensor): tf.Tensor {
  return tf.reshape(tf.gather(weight, tf.reshape(ids, [-1])), [...ids.shape, weight.shape[1] as number]);
}

export function crossEntropy(logits: tf.Tensor, labels: tf.Tensor, ignoreIndex: number): tf.Tensor {
  const classes = logits.shape[logits.rank - 1];
  const isTarget = new Uint8Array(logits.size);
  let counted = 0;
  labels.dataSync().forEach((label, row) => {
    if (label === ignoreIndex) return;
    isTarget[row * classes + label] = 1;
    counted++;
  });
  // Selected rather than multiplied, since a class masked with -Infinity would give 0 * Infinity.
  const picked = tf.where(tf.tensor(isTarget, logits.shape, "bool"), tf.logSoftmax(logits), tf.zeros(logits.shape));
  return tf.div(tf.sum(picked), -Math.max(counted, 1));
}
