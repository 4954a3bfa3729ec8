/** Scaled FP8 casts of matrices. A scale is what the stored values are multiplied by to get the real ones back. */
import * as tf from "@tensorflow/tfjs";
import { z } from "zod";
import { FP8_MAX, roundValues, type Fp8Storage, type HalfStorage } from "../../backend/formats.js";
import { blockAmax, gridShape, quantize, type Block } from "../../backend/fused/quantize.js";

export const granularitySchema = z.enum(["row", "tensor"]);
export type Granularity = z.output<typeof granularitySchema>;

export interface Fp8Target {
  storage: Fp8Storage;
  /** Values saturate here. The default is the format's largest. */
  max?: number;
  /** What the reciprocal of a scale is rounded to before it multiplies. The default is float32. */
  reciprocal?: HalfStorage | "float32";
}

/** Keeps a scale and its reciprocal normal float32 numbers, also for a row of zeros. */
const SMALLEST_SCALE = 2 ** -126;

export function blockOf([rows, columns]: number[], granularity: Granularity): Block {
  return [granularity === "row" ? 1 : Math.max(rows, 1), columns];
}

/** The scales that bring the largest magnitude of each row, or of the whole matrix, to `limit`. */
export function amaxScales(matrix: tf.Tensor, granularity: Granularity, limit: number): Float32Array {
  const amax = tf.tidy(() => blockAmax(matrix, blockOf(matrix.shape, granularity)).dataSync<"float32">());
  return amax.map((value) => Math.max(value / limit, SMALLEST_SCALE));
}

/** One that float16 cannot hold stays as it is, since infinity would turn zeros into NaN. */
export function reciprocalsOf(scales: Float32Array, storage: Fp8Target["reciprocal"] = "float32"): Float32Array {
  const exact = scales.map((scale) => 1 / scale);
  return roundValues(exact, storage).map((rounded, i) => (rounded > 0 && rounded < Infinity ? rounded : exact[i]));
}

/** `matrix / scales`, rounded to FP8. There is one scale, or one for each `block`, which by default is a row. */
export function castToFp8(
  matrix: tf.Tensor,
  scales: Float32Array,
  { storage, max = FP8_MAX[storage], reciprocal }: Fp8Target,
  block = blockOf(matrix.shape, scales.length === 1 ? "tensor" : "row"),
): tf.Tensor {
  const inverses = reciprocalsOf(scales, reciprocal);
  const byBlock = inverses.length === 1 ? undefined : tf.tensor(inverses, gridShape(matrix.shape, block));
  const { data } = quantize(matrix, byBlock, { storage, max, scale: byBlock ? 1 : inverses[0], block });
  byBlock?.dispose();
  return data;
}
