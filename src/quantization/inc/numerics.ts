/** The number formats of one conversion, and rounding through them. */
import * as tf from "@tensorflow/tfjs";
import { differentiable } from "../../backend/engine-hook.js";
import { decodingTable, encode, type Fp8Storage, type Storage } from "../../backend/formats.js";
import { blockAmax, dequantize, type Block } from "../../backend/fused/quantize.js";
import { precisionPolicy } from "../../backend/kernel-precision.js";
import { fp8Max, gaudiProfile } from "../../precision/index.js";
import { UsageError } from "../../support/errors.js";
import { castToFp8 } from "../tensors/float8-cast.js";
import type { FP8Config } from "./config.js";
import { methodsOf } from "./scale-methods.js";

export const GENERATIONS = ["gaudi2", "gaudi3"] as const;
export type Generation = (typeof GENERATIONS)[number];

export interface Numerics {
  device: Generation;
  /** Whose hardware scales are used. */
  generation: Generation;
  fp8: Fp8Storage;
  /** The value that scales aim at, and where casts saturate. They differ only for Gaudi2's scales on Gaudi3. */
  fullScale: number;
  max: number;
  high: FP8Config["storage"];
}

export function numericsOf(config: FP8Config, given?: Generation): Numerics {
  const asked = config.settings.device_for_scales?.toLowerCase() as Generation | undefined;
  const device = given ?? asked ?? "gaudi2";
  const generation = asked ?? device;
  const isPortable = generation === "gaudi2" && methodsOf(config.methods).every(({ name }) => name === "maxabs_hw");
  if (generation !== device && !isPortable) {
    throw new UsageError(
      `${config.source}: device_for_scales is ${asked}, but the device is ${device}. ` +
        "Only Gaudi2's maxabs_hw scales can be used on Gaudi3. Remove the key or change the device.",
    );
  }
  const fp8 = config.settings.fp8_config === "E4M3" ? "float8_e4m3" : "float8_e5m2";
  const maxOn = (name: Generation) => fp8Max(fp8, gaudiProfile(name));
  return { device, generation, fp8, fullScale: maxOn(generation), max: maxOn(device), high: config.storage };
}

export function roundTo(storage: Numerics["high"], value: number): number {
  return storage === "float32" ? Math.fround(value) : decodingTable(storage)[encode(value, storage)];
}

/** Runs bookkeeping in float32 whatever autocast says, and frees what it made. */
export function inFloat32<Result extends tf.TensorContainer>(work: () => Result): Result {
  return tf.tidy(() => precisionPolicy.with(null, work));
}

/** One scale for a tensor, or one for each index of its channel axis. */
export type Scale = number | Float32Array;

export const listOf = (scale: Scale): Float32Array => (typeof scale === "number" ? Float32Array.of(scale) : scale);
export const isPowerOfTwo = (scale: number): boolean => Number.isInteger(Math.log2(scale));

/** `x` as a matrix, and the block of it that belongs to one channel. Channels lie on the first or the last axis. */
function byChannel(x: tf.Tensor, axis: number | undefined): { matrix: tf.Tensor; block: Block; grid: number[] } {
  const columns = axis === 0 ? x.size / x.shape[0] : (x.shape.at(-1) ?? 1);
  const rows = x.size / columns;
  const matrix = tf.reshape(x, [rows, columns]);
  if (axis === undefined) return { matrix, block: [rows, columns], grid: [1, 1] };
  return axis === 0
    ? { matrix, block: [1, columns], grid: [rows, 1] }
    : { matrix, block: [rows, 1], grid: [1, columns] };
}

/** The largest magnitude of each channel, or of the whole tensor. */
export function amaxOf(x: tf.Tensor, axis?: number): Float32Array {
  if (x.size === 0) return new Float32Array(1);
  return inFloat32(() => {
    const isInner = axis !== undefined && axis !== 0 && axis !== -1;
    if (isInner) return tf.max(tf.abs(x), [...x.shape.keys()].toSpliced(axis, 1)).dataSync<"float32">();
    const { matrix, block } = byChannel(x, axis);
    return blockAmax(matrix, block).dataSync<"float32">().slice();
  });
}

function scaled(x: tf.Tensor, scale: Scale, axis: number) {
  return { ...byChannel(x, typeof scale === "number" ? undefined : axis), scales: listOf(scale) };
}

/** The FP8 cast of `x / scale`. INC hands the card the reciprocal of the scale, rounded to high precision. */
export function toFp8(x: tf.Tensor, scale: Scale, { fp8, max, high }: Numerics, axis = 0): tf.Tensor {
  return inFloat32(() => {
    const { matrix, block, scales } = scaled(x, scale, axis);
    return tf.reshape(castToFp8(matrix, scales, { storage: fp8, max, reciprocal: high }, block), x.shape);
  });
}

export function fromFp8(data: tf.Tensor, scale: Scale, storage: Storage, axis = 0): tf.Tensor {
  return inFloat32(() => {
    const { matrix, block, grid, scales } = scaled(data, scale, axis);
    return tf.reshape(dequantize(matrix, tf.tensor(scales, grid), block, storage), data.shape);
  });
}

/** `x` after a trip through FP8, in high precision. Gradients pass straight through. */
export function throughFp8(x: tf.Tensor, scale: Scale, numerics: Numerics, axis = 0): tf.Tensor {
  if (x.size === 0) return tf.clone(x);
  const round = () => tf.tidy(() => fromFp8(toFp8(x, scale, numerics, axis), scale, numerics.high, axis));
  return differentiable({ x }, round, (dy) => ({ x: () => tf.clone(dy) })) as tf.Tensor;
}
