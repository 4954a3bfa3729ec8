/** Convolution of channels-last images with a weight in PyTorch's layout. */
import * as tf from "@tensorflow/tfjs";
import { z } from "zod";
import { parseOptions } from "../../support/options.js";
import { declareTraits } from "../kernel-traits.js";
import { areFloat, expectShapes, hasShape, run } from "./run.js";

declareTraits(["Convolution"], { roundsWhilePacking: true, rounds: ["x", "weight"] });

/** Along the height, then the width. */
export type Pair = [number, number];

/** One whole number for both axes, or one for each. */
export const pairSchema = (least: number) =>
  z
    .union([z.int().min(least), z.tuple([z.int().min(least), z.int().min(least)])])
    .transform((value): Pair => (typeof value === "number" ? [value, value] : value));

export const conv2dOptions = z.strictObject({
  stride: pairSchema(1).prefault(1),
  padding: pairSchema(0).prefault(0),
  dilation: pairSchema(1).prefault(1),
  groups: z.int().min(1).default(1),
});

export interface Conv2dOptions {
  stride?: number | Pair;
  /** Zeros added on both sides of each axis. */
  padding?: number | Pair;
  dilation?: number | Pair;
  /** Splits the input and the output channels into this many groups, each convolved by itself. */
  groups?: number;
}

export type ConvolutionAttrs = Record<"stride" | "padding" | "dilation", Pair>;

export function padImages(x: tf.Tensor, [rows, columns]: Pair, value = 0): tf.Tensor4D {
  const sides = [0, rows, columns, 0].map((size): Pair => [size, size]);
  return tf.pad(x, sides, value) as tf.Tensor4D;
}

/** Puts zeros between the taps of a filter [h, w, in, out]. tfjs has no gradient for a dilated convolution. */
function dilate(filter: tf.Tensor, [down, across]: Pair): tf.Tensor4D {
  if (down === 1 && across === 1) return filter as tf.Tensor4D;
  const [height, width, inputs, outputs] = filter.shape;
  const gaps = [0, down - 1, 0, across - 1, 0].map((size): Pair => [0, size]);
  const spread = tf.pad(tf.reshape(filter, [height, 1, width, 1, inputs * outputs]), gaps);
  const whole = tf.reshape(spread, [height * down, width * across, inputs, outputs]);
  return tf.slice(whole, 0, [(height - 1) * down + 1, (width - 1) * across + 1]) as tf.Tensor4D;
}

const asFilter = (weight: tf.Tensor, dilation: Pair) => dilate(tf.transpose(weight, [2, 3, 1, 0]), dilation);

type Operands = { x: tf.Tensor; weight: tf.Tensor; bias?: tf.Tensor };

function plainConvolution({ x, weight, bias }: Operands, { stride, padding, dilation }: ConvolutionAttrs): tf.Tensor {
  const y = tf.conv2d(padImages(x, padding), asFilter(weight, dilation), stride, "valid");
  return bias ? tf.add(y, bias) : y;
}

function convolve(operands: Operands, attrs: ConvolutionAttrs): tf.Tensor {
  return run("Convolution", operands, attrs, (t) => plainConvolution(t, attrs));
}

function convolveGroups({ x, weight, bias }: Operands, groups: number, attrs: ConvolutionAttrs): tf.Tensor {
  if (groups === x.shape[3]) {
    const filter = asFilter(weight, attrs.dilation);
    const byChannel = tf.reshape<tf.Rank.R4>(filter, [filter.shape[0], filter.shape[1], groups, -1]);
    const y = tf.depthwiseConv2d(padImages(x, attrs.padding), byChannel, attrs.stride, "valid");
    return bias ? tf.add(y, bias) : y;
  }
  const [weights, biases] = [tf.split(weight, groups), bias && tf.split(bias, groups)];
  const parts = tf.split(x, groups, 3).map((x, i) => convolve({ x, weight: weights[i], bias: biases?.[i] }, attrs));
  return tf.concat(parts, 3);
}

/** Convolves images `[batch, height, width, in]` with a weight `[out, in / groups, h, w]`, as PyTorch's conv2d does. */
export function conv2d(x: tf.Tensor, weight: tf.Tensor, bias?: tf.Tensor, options?: Conv2dOptions): tf.Tensor {
  const { groups, ...attrs } = parseOptions("conv2d", conv2dOptions, options);
  const [outputs, inputs, ...taps] = weight.shape;
  const fits = x.rank === 4 && weight.rank === 4 && x.shape[3] === inputs * groups && outputs % groups === 0;
  const rule = `float32 x [batch, height, width, in], weight [out, in${groups > 1 ? ` / ${groups}` : ""}, h, w] and bias [out]`;
  const operands = { x, weight, bias };
  expectShapes(fits && hasShape(bias, [outputs]) && areFloat(x, weight, bias), "conv2d", rule, operands);
  const covers = (size: number, i: number) => x.shape[i + 1] + 2 * attrs.padding[i] > (size - 1) * attrs.dilation[i];
  const hasRoom = x.size > 0 && weight.size > 0 && taps.every(covers);
  expectShapes(hasRoom, "conv2d", "images that, with their padding, are no smaller than the window", { x, weight });
  return groups === 1 ? convolve(operands, attrs) : tf.tidy(() => convolveGroups(operands, groups, attrs));
}
