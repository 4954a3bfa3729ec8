/** Differentiable fused ops: one native kernel each, or their plain definition on other engines. */
import * as tf from "@tensorflow/tfjs";
import { UsageError } from "../../support/errors.js";
import { isRecordingGradients, runKernel } from "../engine-hook.js";
import { precisionPolicy, runInPrecision, runningPrecision } from "../kernel-precision.js";
import { declareTraits } from "../kernel-traits.js";
import { isNative } from "../storage.js";
import { rememberOrigin } from "./origins.js";
import * as reference from "./reference.js";

declareTraits(["Linear"], { roundsWhilePacking: true, rounds: ["x", "weight"] });
declareTraits(["RmsNorm", "LayerNorm", "Rotary"], { rounds: ["x"] });
declareTraits(["Attention"], { roundsWhilePacking: true });
declareTraits(["Embedding"], { layout: true });
declareTraits(["CrossEntropy"], { float32Result: true });

function run<Inputs extends Record<string, tf.Tensor | undefined>>(
  name: string,
  inputs: Inputs,
  attrs: object,
  plain: (inputs: Inputs) => tf.Tensor,
): tf.Tensor {
  // The tape cannot hold an absent input.
  const given = {} as Inputs;
  for (const key in inputs) if (inputs[key]) given[key] = inputs[key];
  if (isNative()) return runKernel(name, given, attrs);
  const inFloat32 = (rounded: Inputs) =>
    precisionPolicy.with(null, () => runningPrecision.with(null, () => plain(rounded)));
  return tf.tidy(() => runInPrecision(name, given, (rounded) => inFloat32(rounded as Inputs))) as tf.Tensor;
}

function expectShapes(holds: boolean, op: string, rule: string, tensors: Record<string, tf.Tensor | undefined>): void {
  if (holds) return;
  const given = Object.entries(tensors).flatMap(([name, t]) => (t ? [`${name} is ${t.dtype} [${t.shape}]`] : []));
  throw new UsageError(`${op} needs ${rule}, but ${given.join(", ")}.`);
}

const hasShape = (x: tf.Tensor | undefined, shape: number[]) => !x || tf.util.arraysEqual(x.shape, shape);
const areFloat = (...tensors: (tf.Tensor | undefined)[]) => tensors.every((x) => !x || x.dtype === "float32");

export function checkLinear(x: tf.Tensor, weight: tf.Tensor, bias?: tf.Tensor): void {
  const fits = weight.rank === 2 && x.shape.at(-1) === weight.shape[1] && hasShape(bias, [weight.shape[0]]);
  const rule = "float32 x [..., in], weight [out, in] and bias [out]";
  expectShapes(fits && areFloat(x, weight, bias), "linear", rule, { x, weight, bias });
}

/** `x · weightᵀ + bias`, for a weight shaped `[out, in]`. */
export function linear(x: tf.Tensor, weight: tf.Tensor, bias?: tf.Tensor): tf.Tensor {
  checkLinear(x, weight, bias);
  return run("Linear", { x, weight, bias }, {}, (t) => reference.linear(t.x, t.weight, t.bias));
}

/**
 * Scaled dot-product attention on `[batch, tokens, heads, width]`; `k` and `v` may have fewer heads.
 * Under `causal`, the last query sees the last key. With `length`, only that many of the keys count, as in a cache.
 */
export function attention(
  q: tf.Tensor,
  k: tf.Tensor,
  v: tf.Tensor,
  { causal = false, length }: { causal?: boolean; length?: number } = {},
): tf.Tensor {
  const [batch, queries, heads, width] = q.shape;
  const [, keys, keyHeads] = k.shape;
  const fits = q.rank === 4 && hasShape(k, [batch, keys, keyHeads, width]) && hasShape(v, k.shape);
  const rule = "float32 q [B, T, H, D] and k, v [B, S, G, D], where G divides H and, if causal, S is at least T";
  const isConsistent = heads % keyHeads === 0 && keys >= (causal ? Math.max(queries, 1) : 1);
  expectShapes(fits && isConsistent && areFloat(q, k, v), "attention", rule, { q, k, v });
  if (length !== undefined && length !== keys) {
    if (!Number.isInteger(length) || length < (causal ? Math.max(queries, 1) : 1) || length > keys) {
      throw new UsageError(
        `attention's length is ${length}, but there are ${queries} queries and room for ${keys} keys.`,
      );
    }
    if (isNative() && !isRecordingGradients()) return runKernel("Attention", { q, k, v }, { causal, length });
    const filled = (x: tf.Tensor) => tf.slice(x, 0, [batch, length]);
    return tf.tidy(() => attention(q, filled(k), filled(v), { causal }));
  }
  return run("Attention", { q, k, v }, { causal }, (t) => reference.attention(t.q, t.k, t.v, causal));
}

function checkNorm(op: string, x: tf.Tensor, weight: tf.Tensor, bias?: tf.Tensor): void {
  const width = x.shape.slice(-1);
  const fits = x.rank > 0 && hasShape(weight, width) && hasShape(bias, width) && areFloat(x, weight, bias);
  expectShapes(fits, op, "float32 x [..., width] and parameters [width]", { x, weight, bias });
}

export function rmsNorm(x: tf.Tensor, weight: tf.Tensor, eps = 1e-6): tf.Tensor {
  checkNorm("rmsNorm", x, weight);
  return run("RmsNorm", { x, weight }, { eps }, (t) => reference.rmsNorm(t.x, t.weight, eps));
}

export function layerNorm(x: tf.Tensor, weight: tf.Tensor, bias?: tf.Tensor, eps = 1e-5): tf.Tensor {
  checkNorm("layerNorm", x, weight, bias);
  return run("LayerNorm", { x, weight, bias }, { eps }, (t) => reference.layerNorm(t.x, t.weight, t.bias, eps));
}

/** Rotates the two halves of each head against each other, as Hugging Face's Llama does. The angles are constants. */
export function rotary(x: tf.Tensor, cos: tf.Tensor, sin: tf.Tensor): tf.Tensor {
  const [, tokens, , width] = x.shape;
  const fits = x.rank === 4 && hasShape(cos, [tokens, width / 2]) && hasShape(sin, cos.shape) && areFloat(x, cos, sin);
  expectShapes(fits, "rotary", "float32 x [B, T, H, D] and cos, sin [T, D / 2]", { x, cos, sin });
  return run("Rotary", { x, cos, sin }, {}, (t) => reference.rotary(t.x, t.cos, t.sin));
}

/** `silu(gate) · up`. */
export function swiGlu(gate: tf.Tensor, up: tf.Tensor): tf.Tensor {
  expectShapes(hasShape(up, gate.shape) && areFloat(gate, up), "swiGlu", "two float32 tensors of one shape", {
    gate,
    up,
  });
  const compute = (g: tf.Tensor, u: tf.Tensor) =>
    run("SwiGlu", { gate: g, up: u }, {}, (t) => reference.swiGlu(t.gate, t.up));
  return rememberOrigin(compute, [gate, up]);
}

export function gelu(x: tf.Tensor, { approximate = "none" }: { approximate?: reference.GeluApproximation } = {}) {
  if (approximate !== "none" && approximate !== "tanh") {
    throw new UsageError(`gelu's approximate is "${approximate}". Use "none" or "tanh".`);
  }
  expectShapes(areFloat(x), "gelu", "a float32 tensor", { x });
  return run("Gelu", { x }, { approximate }, (t) => reference.gelu(t.x, approximate));
}

export function checkIndices(what: string, indices: tf.Tensor, limit: number, ignored?: number): void {
  const stray = indices.dataSync().find((index) => (index < 0 || index >= limit) && index !== ignored);
  if (stray !== undefined) throw new UsageError(`${what} ${stray} is out of range: it must be from 0 to ${limit - 1}.`);
}

export function embedding(weight: tf.Tensor, ids: tf.Tensor): tf.Tensor {
  const fits = weight.rank === 2 && areFloat(weight) && ids.dtype === "int32";
  expectShapes(fits, "embedding", "a float32 weight [rows, width] and int32 ids", { weight, ids });
  checkIndices("Embedding id", ids, weight.shape[0]);
  return run("Embedding", { weight, ids }, {}, (t) => reference.embedding(t.weight, t.ids));
}

/** The float32 mean loss over the labels that are not `ignoreIndex`, or 0 if there are none. */
export function crossEntropy(logits: tf.Tensor, labels: tf.Tensor, { ignoreIndex = -100 } = {}): tf.Scalar {
  const fits = logits.rank > 0 && hasShape(labels, logits.shape.slice(0, -1)) && labels.dtype === "int32";
  const rule = "float32 logits [..., classes] and int32 labels [...]";
  expectShapes(fits && areFloat(logits), "crossEntropy", rule, { logits, labels });
  checkIndices("Label", labels, logits.shape[logits.rank - 1], ignoreIndex);
  const plain = (t: { logits: tf.Tensor }) => reference.crossEntropy(t.logits, labels, ignoreIndex);
  return run("CrossEntropy", { logits, labels }, { ignoreIndex }, plain) as tf.Scalar;
}
