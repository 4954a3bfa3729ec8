/** Scaled FP8 casts of matrices. A scale is what the stored values are multiplied by to get the real ones back. */
import * as tf from "@tensorflow/tfjs";
import { z } from "zod";
import { FP8_MAX, type Fp8Storage } from "../../backend/formats.js";
import { blockAmax, quantize, type Block } from "../../backend/fused/quantize.js";

export const granularitySchema = z.enum(["row", "tensor"]);
export type Granularity = z.output<typeof granularitySchema>;

export interface Fp8Target {
  storage: Fp8Storage;
  /** Values saturate here. The default is the format's largest. */
  max?: number;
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

/** `matrix / scales`, rounded to FP8. There is one scale, or one for each row. */
export function castToFp8(matrix: tf.Tensor, scales: Float32Array, { storage, max }: Fp8Target): tf.Tensor {
  const inverses = scales.map((scale) => 1 / scale);
  const byRow = inverses.length === 1 ? undefined : tf.tensor(inverses, [inverses.length, 1]);
  const block = blockOf(matrix.shape, byRow ? "row" : "tensor");
  const { data } = quantize(matrix, byRow, {
    storage,
    max: max ?? FP8_MAX[storage],
    scale: byRow ? 1 : inverses[0],
    block,
  });
  byRow?.dispose();
  return data;
}
