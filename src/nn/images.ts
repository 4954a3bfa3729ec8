// Layers for images shaped [batch, height, width, channels]. Their options and weights are PyTorch's.
import * as tf from "@tensorflow/tfjs";
import { z } from "zod";
import { conv2dOptions, padImages, pairSchema, type Pair } from "../backend/fused/convolution.js";
import { fused } from "../backend/index.js";
import { isNative } from "../backend/storage.js";
import { UsageError } from "../support/errors.js";
import { parseOptions } from "../support/options.js";
import { Module } from "./module.js";
import { constantParameter, uniformParameter } from "./variables.js";

const variableSchema = z.custom<tf.Variable>((value) => value instanceof tf.Variable, "expected a tf.Variable");
const count = z.int().min(1);
const convolutionSettings = conv2dOptions.extend({
  inChannels: count,
  outChannels: count,
  kernelSize: pairSchema(1),
  weight: variableSchema.optional(),
  bias: z.union([z.boolean(), variableSchema]).nullish(),
});
const batchNormSettings = z.strictObject({
  channels: count,
  eps: z.number().nonnegative().default(1e-5),
  momentum: z.number().min(0).max(1).default(0.1),
});
const poolSettings = z.strictObject({
  kernelSize: pairSchema(1),
  stride: pairSchema(1).optional(),
  padding: pairSchema(0).prefault(0),
});
const adaptiveSettings = z.strictObject({ outputSize: pairSchema(1) });

function checkImages(layer: Module, x: tf.Tensor, channels?: number): void {
  if (x instanceof tf.Tensor && x.rank === 4 && x.shape[3] === (channels ?? x.shape[3])) return;
  const given = x instanceof tf.Tensor ? `has the shape [${x.shape}]` : "is not a tensor";
  throw new UsageError(
    `${layer.constructor.name} expects images of [batch, height, width, ${channels ?? "channels"}], with the ` +
      `channels last, but its input ${given}.`,
  );
}

export interface Conv2dOptions extends fused.Conv2dOptions {
  /** An existing `[out, in / groups, h, w]` variable to share instead of making one. */
  weight?: tf.Variable;
  /** Whether to add a bias, or an existing one. The default is true, unless `weight` is given. */
  bias?: boolean | tf.Variable | null;
}

/** A 2-D convolution. The weight `[out, in / groups, h, w]` and the bias start uniform in ±1/√(values in a window). */
export class Conv2d extends Module {
  weight: tf.Variable;
  bias?: tf.Variable;
  readonly kernelSize: Pair;
  readonly stride: Pair;
  readonly padding: Pair;
  readonly dilation: Pair;
  readonly groups: number;

  constructor(
    readonly inChannels: number,
    readonly outChannels: number,
    kernelSize: number | Pair,
    options?: Conv2dOptions,
  ) {
    super();
    const settings = parseOptions("Conv2d", convolutionSettings, { ...options, inChannels, outChannels, kernelSize });
    const { groups, weight, bias = weight === undefined } = settings;
    if (inChannels % groups !== 0 || outChannels % groups !== 0) {
      throw new UsageError(`Conv2d: ${groups} groups must divide both ${inChannels} and ${outChannels} channels.`);
    }
    const shape = [outChannels, inChannels / groups, ...settings.kernelSize];
    for (const [name, given, wanted] of [
      ["weight", weight, shape],
      ["bias", bias, [outChannels]],
    ] as const) {
      if (given instanceof tf.Variable && !tf.util.arraysEqual(given.shape, [...wanted])) {
        throw new UsageError(`Conv2d: ${name} must have the shape [${wanted}], not [${given.shape}].`);
      }
    }
    const bound = 1 / Math.sqrt(tf.util.sizeFromShape(shape.slice(1)));
    this.weight = weight ?? uniformParameter(shape, bound);
    this.bias = bias === true ? uniformParameter([outChannels], bound) : bias || undefined;
    this.kernelSize = settings.kernelSize;
    this.stride = settings.stride;
    this.padding = settings.padding;
    this.dilation = settings.dilation;
    this.groups = groups;
  }

  /** What `fused.conv2d` needs besides the tensors. */
  get geometry(): fused.Conv2dOptions {
    return { stride: this.stride, padding: this.padding, dilation: this.dilation, groups: this.groups };
  }

  override savedSettings(): object {
    return this.geometry;
  }

  forward(x: tf.Tensor): tf.Tensor {
    checkImages(this, x, this.inChannels);
    return fused.conv2d(x, this.weight, this.bias, this.geometry);
  }
}

/** Normalizes each channel by the batch's statistics while training, and by their running averages otherwise. */
export class BatchNorm2d extends Module {
  weight: tf.Variable;
  bias: tf.Variable;
  running_mean: tf.Variable;
  running_var: tf.Variable;
  readonly eps: number;
  /** The share of each batch in the running averages. */
  readonly momentum: number;

  constructor(
    readonly channels: number,
    options?: { eps?: number; momentum?: number },
  ) {
    super();
    const { eps, momentum } = parseOptions("BatchNorm2d", batchNormSettings, { ...options, channels });
    const buffer = (value: number) => tf.tidy(() => tf.variable(tf.fill([channels], value, "float32"), false));
    this.weight = constantParameter([channels], 1);
    this.bias = constantParameter([channels], 0);
    this.running_mean = buffer(0);
    this.running_var = buffer(1);
    this.eps = eps;
    this.momentum = momentum;
  }

  override savedSettings(): object {
    return { eps: this.eps };
  }

  override trainingSettings(): object {
    return { momentum: this.momentum };
  }

  /** With options, `activation(normalized + residual)` in the same pass. */
  forward(x: tf.Tensor, options?: Pick<fused.BatchNormOptions, "residual" | "activation">): tf.Tensor {
    checkImages(this, x, this.channels);
    const { weight, bias, running_mean: mean, running_var: variance, training, eps, momentum } = this;
    return fused.batchNorm(x, { weight, bias, mean, variance }, { ...options, training, eps, momentum });
  }
}

export interface Pool2dOptions {
  /** The default is the kernel's size. */
  stride?: number | Pair;
  padding?: number | Pair;
}

abstract class Pool2d extends Module {
  readonly kernelSize: Pair;
  readonly stride: Pair;
  readonly padding: Pair;

  constructor(kernelSize: number | Pair, options?: Pool2dOptions) {
    super();
    const settings = parseOptions(new.target.name, poolSettings, { ...options, kernelSize });
    this.kernelSize = settings.kernelSize;
    this.stride = settings.stride ?? settings.kernelSize;
    this.padding = settings.padding;
    if (this.padding.some((size, axis) => 2 * size > this.kernelSize[axis])) {
      throw new UsageError(
        `${new.target.name}: padding [${this.padding}] is over half of the kernel [${this.kernelSize}].`,
      );
    }
  }

  override savedSettings(): object {
    return { kernelSize: this.kernelSize, stride: this.stride, padding: this.padding };
  }

  forward(x: tf.Tensor): tf.Tensor {
    checkImages(this, x);
    if (this.kernelSize.some((size, axis) => x.shape[axis + 1] + 2 * this.padding[axis] < size)) {
      throw new UsageError(
        `${this.constructor.name}: images of [${x.shape}] are smaller than the kernel [${this.kernelSize}].`,
      );
    }
    return tf.tidy(() => this.pool(x as tf.Tensor4D));
  }

  protected abstract pool(x: tf.Tensor4D): tf.Tensor;
}

export class MaxPool2d extends Pool2d {
  override savedSettings(): object {
    return { pooling: "max", ...super.savedSettings() };
  }

  protected pool(x: tf.Tensor4D): tf.Tensor {
    const { kernelSize, stride, padding } = this;
    // tfjs-node pads only as "same" does.
    if (!isNative()) return tf.maxPool(padImages(x, padding, -Infinity), kernelSize, stride, "valid");
    const sides = [0, ...padding, 0].map((size) => [size, size]) as tf.backend_util.ExplicitPadding;
    return tf.maxPool(x, kernelSize, stride, sides);
  }
}

/** Padding counts towards the average, as zeros. */
export class AvgPool2d extends Pool2d {
  override savedSettings(): object {
    return { pooling: "average", ...super.savedSettings() };
  }

  protected pool(x: tf.Tensor4D): tf.Tensor {
    const padded = this.padding.some((size) => size > 0) ? padImages(x, this.padding) : x;
    return tf.avgPool(padded, this.kernelSize, this.stride, "valid");
  }
}

/** Averages `bins` stretches of an axis, which overlap where they do not divide it. */
function averageBins(x: tf.Tensor, axis: number, bins: number): tf.Tensor {
  const means = Array.from({ length: bins }, (_, bin) => {
    const [start, end] = [Math.floor((bin * x.shape[axis]) / bins), Math.ceil(((bin + 1) * x.shape[axis]) / bins)];
    return tf.mean(tf.slice(x, [0, 0, 0, 0].with(axis, start), x.shape.with(axis, end - start)), axis, true);
  });
  return tf.concat(means, axis);
}

/** Averages images of any size down to `outputSize`. The result stays [batch, height, width, channels]. */
export class AdaptiveAvgPool2d extends Module {
  readonly outputSize: Pair;

  constructor(outputSize: number | Pair = 1) {
    super();
    this.outputSize = parseOptions("AdaptiveAvgPool2d", adaptiveSettings, { outputSize }).outputSize;
  }

  override savedSettings(): object {
    return { outputSize: this.outputSize };
  }

  forward(x: tf.Tensor): tf.Tensor {
    checkImages(this, x);
    const [rows, columns] = this.outputSize;
    const window = this.outputSize.map((size, axis) => x.shape[axis + 1] / size) as Pair;
    if (window.every(Number.isInteger)) return tf.avgPool(x as tf.Tensor4D, window, window, "valid");
    return tf.tidy(() => averageBins(averageBins(x, 1, rows), 2, columns));
  }
}
