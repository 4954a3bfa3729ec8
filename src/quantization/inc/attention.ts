/** Attention with its probabilities laid open, since FP8 attention rounds them. */
import * as tf from "@tensorflow/tfjs";
import { storageOf, toStorage } from "../../backend/index.js";
import { amaxOf, inFloat32 } from "./numerics.js";

/** Bounds the memory of the scores, and lets causal attention skip most of what it would mask. */
const QUERIES_AT_ONCE = 128;

function futureMask(queries: number, keys: number): tf.Tensor {
  const mask = new Float32Array(queries * keys);
  for (let row = 0; row < queries; row++) mask.fill(-Infinity, row * keys + keys - queries + row + 1, (row + 1) * keys);
  return tf.tensor(mask, [queries, keys]);
}

/** `fused.attention`, with `adjust` applied to the probabilities before they weigh the values. */
export function attendInSteps(
  q: tf.Tensor,
  k: tf.Tensor,
  v: tf.Tensor,
  causal: boolean,
  adjust: (probabilities: tf.Tensor) => tf.Tensor,
): tf.Tensor {
  const [batch, queries, heads, width] = q.shape;
  const [, keys, keyHeads] = k.shape;
  const byKeyHead = (x: tf.Tensor, start: number, count: number) =>
    tf.reshape(tf.transpose(tf.slice(x, [0, start], [-1, count]), [0, 2, 1, 3]), [batch * keyHeads, -1, width]);
  const step = (start: number) => {
    const count = Math.min(QUERIES_AT_ONCE, queries - start);
    const seen = causal ? keys - queries + start + count : keys;
    let scores = tf.matMul(tf.div(byKeyHead(q, start, count), Math.sqrt(width)), byKeyHead(k, 0, seen), false, true);
    if (causal && count > 1) scores = tf.add(tf.reshape(scores, [-1, count, seen]), futureMask(count, seen));
    const probabilities = adjust(tf.reshape(tf.softmax(scores), [batch * keyHeads, -1, seen]));
    const mixed = tf.matMul(probabilities, byKeyHead(v, 0, seen));
    return tf.transpose(tf.reshape(mixed, [batch, heads, count, width]), [0, 2, 1, 3]);
  };
  return inFloat32(() => {
    const starts = Array.from({ length: Math.ceil(queries / QUERIES_AT_ONCE) }, (_, i) => i * QUERIES_AT_ONCE);
    const steps = starts.map((start) => tf.tidy(() => step(start)));
    return toStorage(tf.concat(steps, 1), storageOf(q));
  });
}

export function largestProbability(q: tf.Tensor, k: tf.Tensor, v: tf.Tensor, causal: boolean): number {
  // The first token can only attend to itself.
  if (causal && q.shape[1] === k.shape[1]) return 1;
  let largest = 0;
  const note = (probabilities: tf.Tensor) => {
    largest = Math.max(largest, amaxOf(probabilities)[0]);
    return probabilities;
  };
  attendInSteps(q, k, v, causal, note).dispose();
  return largest;
}
