/** FP8 matrices with their scales, and products of two of them. */
import * as tf from "@tensorflow/tfjs";
import { isFp8, type Storage } from "../../backend/formats.js";
import { product } from "../../backend/fused/product.js";
import { blockAmax, dequantize, gridShape, quantize, type Block } from "../../backend/fused/quantize.js";
import { storageOf, toStorage } from "../../backend/storage.js";
import { UsageError } from "../../support/errors.js";
import type { DeviceProfile } from "../devices.js";
import { fp8Max, type Fp8Cast, type Fp8Scaler } from "./recipe.js";

/** Stands for `data · inverse`, or with `inverses`, for each block of `data` times its own. */
export interface ScaledMatrix {
  data: tf.Tensor;
  inverse: number;
  inverses?: tf.Tensor;
  block: Block;
  amax: number;
}

const wholeOf = (x: tf.Tensor): Block => [Math.max(x.shape[0], 1), Math.max(x.shape[1] as number, 1)];

function checkPlan(x: tf.Tensor, { storage, scale, block }: Fp8Cast): void {
  if (!isFp8(storage)) {
    throw new UsageError(`An FP8 recipe chose the storage "${storage}". Use "float8_e4m3" or "float8_e5m2".`);
  }
  if (typeof scale === "number") return;
  const needed = block && tf.util.sizeFromShape(gridShape(x.shape, block));
  if (scale instanceof Float32Array && scale.length === needed) return;
  throw new UsageError(
    `An FP8 recipe must give a number as its scale, or a block with a Float32Array of one scale a block. ` +
      `For a [${x.shape}] matrix it gave the block [${block ?? ""}] and ${scale?.length ?? "no"} scales.`,
  );
}

export function planCast(scaler: Fp8Scaler, x: tf.Tensor, summedAxis: 0 | 1): Fp8Cast {
  const amax = (block = wholeOf(x)) => tf.tidy(() => blockAmax(x, block).dataSync<"float32">().slice());
  const plan = scaler.plan({ shape: x.shape as [number, number], summedAxis, amax });
  checkPlan(x, plan);
  return plan;
}

/** Gaudi's default mode stays unbiased below the smallest subnormal, but only on the way to E5M2. */
function stochasticMode({ storage }: Fp8Cast) {
  const flushTiny = storage !== "float8_e5m2" || process.env.PT_HPU_STOCHASTIC_ROUNDING_MODE === "0";
  return { seed: Math.floor(Math.random() * 2 ** 31), flushTiny };
}

function invert(scales: Float32Array, shape: number[]): tf.Tensor {
  const bits = new Int32Array(scales.buffer, scales.byteOffset, scales.length);
  const inverses = new Float32Array(scales.length);
  let signsAndMantissas = 0;
  for (let i = 0; i < bits.length; i++) {
    inverses[i] = 1 / scales[i];
    signsAndMantissas |= bits[i] & 0x807fffff;
  }
  return tf.tidy(() => toStorage(tf.tensor(inverses, shape), signsAndMantissas === 0 ? "float8_e8m0" : "float32"));
}

export function castMatrix(x: tf.Tensor, plan: Fp8Cast, device: DeviceProfile): ScaledMatrix {
  const { storage, scale } = plan;
  const stochastic = plan.stochasticRounding ? stochasticMode(plan) : undefined;
  const common = { storage, stochastic, max: fp8Max(storage, device) };
  if (typeof scale === "number") {
    const block = wholeOf(x);
    return { ...quantize(x, undefined, { ...common, scale, block }), inverse: 1 / scale, block };
  }
  const block = plan.block as Block;
  const shape = gridShape(x.shape, block);
  const scales = tf.tensor(scale, shape);
  const cast = quantize(x, scales, { ...common, scale: 1, block });
  scales.dispose();
  return { ...cast, inverse: 1, inverses: invert(scale, shape), block };
}

/** The values that the matrix stands for. */
export function restore({ data, inverse, inverses, block }: ScaledMatrix, storage: Storage): tf.Tensor {
  return tf.tidy(() => dequantize(data, inverses ?? tf.tensor([[inverse]]), block, storage));
}

/** Scales that are constant along the summed axis can wait until after the product. Others cannot. */
function factor(matrix: ScaledMatrix, summedAxis: 0 | 1): [operand: tf.Tensor, scales?: tf.Tensor] {
  const { data, inverses } = matrix;
  if (!inverses) return [data];
  if (inverses.shape[summedAxis] === 1 && inverses.size === data.shape[1 - summedAxis]) return [data, inverses];
  // FP8 times a power of two is exact in bfloat16.
  return [restore(matrix, storageOf(inverses) === "float8_e8m0" ? "bfloat16" : "float32")];
}

/** Sums over one axis of each matrix. */
export function scaledProduct(
  [left, leftAxis]: [ScaledMatrix, 0 | 1],
  [right, rightAxis]: [ScaledMatrix, 0 | 1],
  output: Storage,
  bias?: tf.Tensor,
): tf.Tensor {
  return tf.tidy(() => {
    const [a, rowScales] = factor(left, leftAxis);
    const [b, columnScales] = factor(right, rightAxis);
    const attrs = { transposeA: leftAxis === 0, transposeB: rightAxis === 1, scale: left.inverse * right.inverse };
    return product({ a, b, rowScales, columnScales, bias }, { ...attrs, output });
  });
}
