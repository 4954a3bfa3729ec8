/** Differentiable fused ops: one native kernel each, or their plain definition on other engines. */
import * as tf from "@tensorflow/tfjs";
import { UsageError } from "../../support/errors.js";
import { declareTraits } from "../kernel-traits.js";
import { rememberOrigin } from "./origins.js";
import * as reference from "./reference.js";
import { areFloat, expectShapes, hasShape, run } from "./run.js";

declareTraits(["Linear"], { roundsWhilePacking: true, rounds: ["x", "weight"] });
declareTraits(["RmsNorm", "LayerNorm", "Rotary"], { rounds: ["x"] });
declareTraits(["Embedding"], { layout: true });
declareTraits(["CrossEntropy"], { float32Result: true });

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
