import * as tf from "@tensorflow/tfjs";
import { UsageError } from "../../support/errors.js";
import { differentiable, isRecordingGradients } from "../engine-hook.js";
import { drawSeed } from "../fresh.js";
import { declareTraits } from "../kernel-traits.js";
import { isNative } from "../storage.js";
import { checkProbability, dropoutFactors } from "./dropout.js";
import { attentionGradients } from "./gradients.js";
import { areFloat, expectShapes, hasShape, run } from "./run.js";

declareTraits(["Attention"], { roundsWhilePacking: true });

export interface AttentionOptions {
  /** A query sees no later key. The last query stands at the last key. */
  causal?: boolean;
  /** How many of the keys and values are valid, as in a cache. */
  length?: number;
  /** int32 [batch, keys]: 1 for a key to attend to, 0 for padding. A query that sees no key gives zeros. */
  mask?: tf.Tensor;
  /** The share of the attention weights to drop. */
  dropout?: number;
  /** A query sees only keys that are fewer than this many positions away. */
  window?: number;
  /** Multiplies the scores. The default is 1 / √width. */
  scale?: number;
  /** For sequences packed end to end in a batch of one: their lengths. Each attends only to itself. */
  packed?: number[];
}

export type AttentionAttrs = Omit<AttentionOptions, "mask">;

/** 1 where a query may see a key and 0 elsewhere, as [batch or 1, queries, keys]. Nothing if all see all. */
export function visibleKeys(queries: number, keys: number, options: AttentionOptions): tf.Tensor | undefined {
  const { causal, mask, window = Infinity, packed } = options;
  if (!(causal && queries > 1) && !mask && !packed && window >= Math.max(queries, keys)) return undefined;
  const [batch, maskWidth] = mask?.shape ?? [1];
  const attended = mask?.dataSync();
  const sequenceOf = packed?.flatMap((length, index) => Array<number>(length).fill(index));
  const visible = new Float32Array(batch * queries * keys);
  for (let row = 0; row < batch * queries; row++) {
    const [start, position] = [Math.floor(row / queries) * maskWidth, (row % queries) + keys - queries];
    const end = Math.min(keys, position + (causal ? 1 : window));
    for (let key = Math.max(0, position - window + 1); key < end; key++) {
      visible[row * keys + key] = Number(attended?.[start + key] !== 0 && sequenceOf?.[key] === sequenceOf?.[position]);
    }
  }
  return tf.tensor(visible, [batch, queries, keys]);
}

/** The softmax of `scores` [batch, heads, queries, keys] over the keys that `visibleKeys` marks. */
export function softmaxOverVisible(scores: tf.Tensor, visible: tf.Tensor | undefined): tf.Tensor {
  if (!visible) return tf.softmax(scores);
  const factors = tf.expandDims(visible, 1);
  // A finite offset, so that a row without any key gives no NaN before it is zeroed.
  return tf.mul(tf.softmax(tf.add(scores, tf.mul(tf.sub(factors, 1), 1e30))), factors);
}

/** The definition in plain tfjs. `seed` is that of the dropout mask. */
export function plainAttention(
  { q, k, v, seed }: { q: tf.Tensor; k: tf.Tensor; v: tf.Tensor; seed?: tf.Tensor },
  options: AttentionOptions,
): tf.Tensor {
  const [batch, queries, heads, width] = q.shape;
  const [, keys, keyHeads] = k.shape;
  const { dropout = 0, scale = 1 / Math.sqrt(width) } = options;
  const byKeyHead = (x: tf.Tensor) => tf.reshape(tf.transpose(x, [0, 2, 1, 3]), [batch * keyHeads, -1, width]);
  const scores = tf.mul(tf.matMul(byKeyHead(q), byKeyHead(k), false, true), scale);
  const shape = [batch, heads, queries, keys];
  let weights = softmaxOverVisible(tf.reshape(scores, shape), visibleKeys(queries, keys, options));
  if (seed) weights = tf.mul(weights, dropoutFactors(seed, dropout, shape));
  const mixed = tf.matMul(tf.reshape(weights, scores.shape), byKeyHead(v));
  return tf.transpose(tf.reshape(mixed, [batch, heads, queries, width]), [0, 2, 1, 3]);
}

const isCount = (value: number) => Number.isInteger(value) && value > 0;

function checkOptions(q: tf.Tensor, k: tf.Tensor, options: AttentionOptions): void {
  const [[batch, queries], [, keys]] = [q.shape, k.shape] as number[][];
  const { causal, length = keys, mask, dropout = 0, window = 1, scale = 1, packed, ...unknown } = options;
  const refuse = (message: string) => {
    throw new UsageError(`attention's ${message}.`);
  };
  for (const name in unknown)
    refuse(`options are causal, length, mask, dropout, window, scale and packed, not ${name}`);
  if (!isCount(length) || length < (causal ? queries : 1) || length > keys) {
    refuse(`length is ${length}, but there are ${queries} queries and room for ${keys} keys`);
  }
  const fits = !mask || (mask.dtype === "int32" && (hasShape(mask, [batch, keys]) || hasShape(mask, [batch, length])));
  expectShapes(fits, "attention", `an int32 mask [${batch},${length}]`, { mask });
  checkProbability("attention's dropout", dropout);
  if (!isCount(window)) refuse(`window must be a positive whole number, not ${window}`);
  if (!(Math.fround(scale) > 0 && Math.fround(scale) < Infinity)) refuse(`scale must be positive, not ${scale}`);
  if (!packed) return;
  const total = packed.reduce((sum, each) => sum + each, 0);
  if (!packed.every(isCount) || batch !== 1 || ![queries, keys, length].every((tokens) => tokens === total)) {
    refuse(`packed lengths [${packed}] must be positive and add up to the tokens of q and of k, in a batch of one`);
  }
}

/** Scaled dot-product attention on `[batch, tokens, heads, width]`; `k` and `v` may have fewer heads. */
export function attention(q: tf.Tensor, k: tf.Tensor, v: tf.Tensor, options: AttentionOptions = {}): tf.Tensor {
  const [batch, queries, heads, width] = q.shape;
  const [, keys, keyHeads] = k.shape;
  const { mask, ...attrs } = options;
  const fits = q.rank === 4 && hasShape(k, [batch, keys, keyHeads, width]) && hasShape(v, k.shape);
  const rule = "float32 q [B, T, H, D] and k, v [B, S, G, D], where G divides H and, if causal, S is at least T";
  const isConsistent = heads % keyHeads === 0 && keys >= (attrs.causal ? Math.max(queries, 1) : 1);
  expectShapes(fits && isConsistent && areFloat(q, k, v), "attention", rule, { q, k, v });
  checkOptions(q, k, options);
  const { length = keys } = attrs;
  if (length < keys && (!isNative() || isRecordingGradients())) {
    const filled = (x: tf.Tensor) => tf.slice(x, 0, [batch, length]);
    return tf.tidy(() => attention(q, filled(k), filled(v), { ...options, mask: mask && filled(mask) }));
  }
  const settings = { ...attrs, causal: !!attrs.causal };
  const attend = (seed?: tf.Tensor) =>
    run("Attention", { q, k, v, mask, seed }, settings, (t) => plainAttention(t, options));
  if (!mask && !attrs.dropout) return attend();
  return tf.tidy(() => {
    const seed = attrs.dropout ? drawSeed() : undefined;
    if (!isNative()) return attend(seed);
    // A registered gradient cannot save inputs that are sometimes absent.
    const saved = Object.entries({ q, k, v, mask, seed }).filter(([, tensor]) => tensor) as [string, tf.Tensor][];
    const named = (tensors: tf.Tensor[]) => Object.fromEntries(saved.map(([name], i) => [name, tensors[i]]));
    return differentiable(
      { q, k, v },
      (save) => (save(saved.map(([, tensor]) => tensor)), attend(seed)),
      (dy, tensors) => attentionGradients(dy, named(tensors), settings),
    );
  });
}
