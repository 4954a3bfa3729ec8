/** Attention with its probabilities laid open, since FP8 attention rounds them. */
import * as tf from "@tensorflow/tfjs";
import { softmaxOverVisible, visibleKeys, type AttentionOptions } from "../../backend/fused/attention.js";
import { fused, storageOf, toStorage } from "../../backend/index.js";
import { amaxOf, inFloat32 } from "./numerics.js";

/** Bounds the memory of the scores, and lets causal attention skip most of what it would mask. */
const QUERIES_AT_ONCE = 128;

type Adjust = (probabilities: tf.Tensor) => tf.Tensor;

/** `fused.attention`, with `adjust` applied to the probabilities before they weigh the values. */
export function attendInSteps(q: tf.Tensor, k: tf.Tensor, v: tf.Tensor, options: AttentionOptions, adjust: Adjust) {
  const { packed } = options;
  if (!packed) return attendUnpacked(q, k, v, options, adjust);
  return inFloat32(() => {
    const [qs, ks, vs] = [q, k, v].map((x) => tf.split(x, packed, 1));
    const masks = options.mask && tf.split(options.mask, packed, 1);
    const each = (i: number) => ({ ...options, packed: undefined, mask: masks?.[i] });
    const outputs = qs.map((_, i) => attendUnpacked(qs[i], ks[i], vs[i], each(i), adjust));
    return toStorage(tf.concat(outputs, 1), storageOf(q));
  });
}

function attendUnpacked(q: tf.Tensor, k: tf.Tensor, v: tf.Tensor, options: AttentionOptions, adjust: Adjust) {
  const [batch, queries, heads, width] = q.shape;
  const [, keys, keyHeads] = k.shape;
  const { causal, window, scale, dropout = 0 } = options;
  // A window that looks both ways needs each query's place among all the keys.
  const atOnce = window && !causal ? queries : QUERIES_AT_ONCE;
  const byKeyHead = (x: tf.Tensor, start: number, count: number) =>
    tf.reshape(tf.transpose(tf.slice(x, [0, start], [-1, count]), [0, 2, 1, 3]), [batch * keyHeads, -1, width]);
  const step = (start: number) => {
    const count = Math.min(atOnce, queries - start);
    const seen = causal ? keys - queries + start + count : keys;
    const scaled = tf.div(byKeyHead(q, start, count), scale ? 1 / scale : Math.sqrt(width));
    const scores = tf.matMul(scaled, byKeyHead(k, 0, seen), false, true);
    const visible = visibleKeys(count, seen, options);
    const weights = softmaxOverVisible(tf.reshape(scores, [batch, heads, count, seen]), visible);
    const mixed = tf.matMul(fused.dropout(adjust(tf.reshape(weights, scores.shape)), dropout), byKeyHead(v, 0, seen));
    return tf.transpose(tf.reshape(mixed, [batch, heads, count, width]), [0, 2, 1, 3]);
  };
  return inFloat32(() => {
    const starts = Array.from({ length: Math.ceil(queries / atOnce) }, (_, i) => i * atOnce);
    const steps = starts.map((start) => tf.tidy(() => step(start)));
    return toStorage(tf.concat(steps, 1), storageOf(q));
  });
}

export function largestProbability(q: tf.Tensor, k: tf.Tensor, v: tf.Tensor, options: AttentionOptions): number {
  // The first token can only attend to itself.
  if (options.causal && q.shape[1] === k.shape[1]) return 1;
  let largest = 0;
  const note = (probabilities: tf.Tensor) => {
    largest = Math.max(largest, amaxOf(probabilities)[0]);
    return probabilities;
  };
  attendInSteps(q, k, v, { ...options, dropout: 0 }, note).dispose();
  return largest;
}
