import * as tf from "@tensorflow/tfjs";
import { z } from "zod";
import { fused } from "../backend/index.js";
import { UsageError } from "../support/errors.js";
import { parseOptions } from "../support/options.js";
import { hasChange } from "./changes.js";
import { Module } from "./module.js";
import { constantParameter, parameter, standardNormal, uniformParameter } from "./variables.js";

const variableSchema = z.custom<tf.Variable>((value) => value instanceof tf.Variable, "expected a tf.Variable");
const linearOptions = z.strictObject({
  weight: variableSchema.optional(),
  bias: z.union([z.boolean(), variableSchema]).nullish(),
});
const embeddingOptions = z.strictObject({
  weight: variableSchema.optional(),
  deviation: z.number().nonnegative().optional(),
});
const normOptions = (eps: number) => z.strictObject({ eps: z.number().nonnegative().default(eps) });
const rmsNormOptions = normOptions(1e-6);
const layerNormOptions = normOptions(1e-5);
const geluOptions = z.strictObject({ approximate: z.enum(["none", "tanh"]).default("none") });

function checkSizes(owner: string, sizes: Record<string, number>): void {
  for (const [name, size] of Object.entries(sizes)) {
    if (!Number.isInteger(size) || size < 1) {
      throw new UsageError(`${owner}: ${name} must be a positive whole number, not ${JSON.stringify(size)}.`);
    }
  }
}

function checkShape(what: string, variable: tf.Variable | undefined, shape: number[]): void {
  if (variable === undefined || tf.util.arraysEqual(variable.shape, shape)) return;
  throw new UsageError(`${what} must have the shape [${shape}], not [${variable.shape}].`);
}

function checkFeatures(layer: Module, x: tf.Tensor, features: number): void {
  if (!(x instanceof tf.Tensor)) {
    throw new UsageError(`${layer.constructor.name} needs a tensor. Make one from an array with tf.tensor(values).`);
  }
  if (x.shape.at(-1) === features) return;
  throw new UsageError(
    `${layer.constructor.name} expects ${features} features on the last axis, but its input has the shape [${x.shape}].`,
  );
}

export interface LinearOptions {
  /** An existing `[out, in]` variable to share instead of making one. */
  weight?: tf.Variable;
  /** Whether to add a bias, or an existing one. The default is true, unless `weight` is given. */
  bias?: boolean | tf.Variable | null;
}

/** `y = x Wᵀ + b` over the last axis. Both start uniform in ±1/√inFeatures. */
export class Linear extends Module {
  weight: tf.Variable;
  bias?: tf.Variable;

  /** A quantized layer is a `QuantizedLinear` instead: its weight is no variable. */
  static override [Symbol.hasInstance](value: unknown): boolean {
    return Object.prototype.isPrototypeOf.call(this.prototype, value as object) && !hasChange(value, "quantized");
  }

  constructor(
    readonly inFeatures: number,
    readonly outFeatures: number,
    options?: LinearOptions,
  ) {
    super();
    checkSizes("Linear", { inFeatures, outFeatures });
    const { weight, bias = weight === undefined } = parseOptions("Linear", linearOptions, options);
    const bound = 1 / Math.sqrt(inFeatures);
    checkShape("Linear: weight", weight, [outFeatures, inFeatures]);
    if (bias instanceof tf.Variable) checkShape("Linear: bias", bias, [outFeatures]);
    this.weight = weight ?? uniformParameter([outFeatures, inFeatures], bound);
    this.bias = bias === true ? uniformParameter([outFeatures], bound) : bias || undefined;
  }

  forward(x: tf.Tensor): tf.Tensor {
    checkFeatures(this, x, this.weight.shape[1] as number);
    return fused.linear(x, this.weight, this.bias);
  }
}

export interface EmbeddingOptions {
  /** An existing variable to share instead of making one. */
  weight?: tf.Variable;
  /** Standard deviation of the initial rows. The default is 1. */
  deviation?: number;
  /** A row that starts at zero and gets no gradient from lookups. */
  paddingIdx?: number;
}

/** Looks up a row of `weight` for each int32 id. */
export class Embedding extends Module {
  weight: tf.Variable;
  readonly paddingIdx?: number;

  constructor(
    readonly numEmbeddings: number,
    readonly embeddingDim: number,
    options?: EmbeddingOptions,
  ) {
    super();
    checkSizes("Embedding", { numEmbeddings, embeddingDim });
    const schema = embeddingOptions.extend({ paddingIdx: z.int().min(0).lt(numEmbeddings).optional() });
    const { weight, deviation, paddingIdx } = parseOptions("Embedding", schema, options);
    if (weight && deviation !== undefined) throw new UsageError("Embedding: give weight or deviation, not both.");
    const shape = [numEmbeddings, embeddingDim];
    checkShape("Embedding: weight", weight, shape);
    this.paddingIdx = paddingIdx;
    const isPadding = (index: number) => Math.floor(index / embeddingDim) === paddingIdx;
    this.weight = weight ?? parameter(shape, (index) => (isPadding(index) ? 0 : (deviation ?? 1) * standardNormal()));
  }

  override trainingSettings(): object {
    return { paddingIdx: this.paddingIdx };
  }

  forward(ids: tf.Tensor): tf.Tensor {
    if (ids.dtype !== "int32") {
      throw new UsageError(`Embedding needs int32 ids, not ${ids.dtype}. Convert them with tf.cast(ids, "int32").`);
    }
    if (this.paddingIdx === undefined) return fused.embedding(this.weight, ids);
    const counted = Float32Array.from(ids.dataSync(), (id) => Number(id !== this.paddingIdx));
    const maskGradient = tf.customGrad((rows) => ({
      value: tf.clone(rows as tf.Tensor),
      gradFunc: (dy: tf.Tensor) => tf.mul(dy, tf.tensor(counted, [...ids.shape, 1])),
    }));
    return tf.tidy(() => maskGradient(fused.embedding(this.weight, ids)));
  }
}

/** Divides the last axis by its root mean square, then scales it. */
export class RMSNorm extends Module {
  weight: tf.Variable;
  readonly eps: number;

  constructor(features: number, options?: { eps?: number }) {
    super();
    checkSizes("RMSNorm", { features });
    this.eps = parseOptions("RMSNorm", rmsNormOptions, options).eps;
    this.weight = constantParameter([features], 1);
  }

  override savedSettings(): object {
    return { eps: this.eps };
  }

  forward(x: tf.Tensor): tf.Tensor {
    checkFeatures(this, x, this.weight.size);
    return fused.rmsNorm(x, this.weight, this.eps);
  }
}

/** Gives the last axis zero mean and unit variance, then scales and shifts it. */
export class LayerNorm extends Module {
  weight: tf.Variable;
  bias: tf.Variable;
  readonly eps: number;

  constructor(features: number, options?: { eps?: number }) {
    super();
    checkSizes("LayerNorm", { features });
    this.eps = parseOptions("LayerNorm", layerNormOptions, options).eps;
    this.weight = constantParameter([features], 1);
    this.bias = constantParameter([features], 0);
  }

  override savedSettings(): object {
    return { eps: this.eps };
  }

  forward(x: tf.Tensor): tf.Tensor {
    checkFeatures(this, x, this.weight.size);
    return fused.layerNorm(x, this.weight, this.bias, this.eps);
  }
}

/** While training, zeroes each value with probability `p` and scales the rest by 1 / (1 - p). */
export class Dropout extends Module {
  constructor(readonly p = 0.5) {
    super();
    if (!(p >= 0 && p < 1))
      throw new UsageError(`Dropout: p must be at least 0 and below 1, not ${JSON.stringify(p)}.`);
  }

  override trainingSettings(): object {
    return { p: this.p };
  }

  forward(x: tf.Tensor): tf.Tensor {
    return this.training && this.p > 0 ? fused.dropout(x, this.p) : tf.clone(x);
  }
}

export class ReLU extends Module {
  override savedSettings(): object {
    return { activation: "relu" };
  }

  forward(x: tf.Tensor): tf.Tensor {
    return tf.relu(x);
  }
}

export class GELU extends Module {
  readonly approximate: "none" | "tanh";

  constructor(options?: { approximate?: "none" | "tanh" }) {
    super();
    this.approximate = parseOptions("GELU", geluOptions, options).approximate;
  }

  override savedSettings(): object {
    return { activation: "gelu", approximate: this.approximate };
  }

  forward(x: tf.Tensor): tf.Tensor {
    return fused.gelu(x, { approximate: this.approximate });
  }
}

/** Joins every axis after the first. */
export class Flatten extends Module {
  forward(x: tf.Tensor): tf.Tensor {
    return tf.reshape(x, [x.shape[0], tf.util.sizeFromShape(x.shape.slice(1))]);
  }
}
