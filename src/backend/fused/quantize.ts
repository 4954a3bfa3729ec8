/** Scaled casts to and from FP8 on matrices. None of these is differentiable. */
import * as tf from "@tensorflow/tfjs";
import { runKernel } from "../engine-hook.js";
import { decodingTable, encode, roundingNoise, roundValues, type Fp8Storage, type Storage } from "../formats.js";
import { declareTraits } from "../kernel-traits.js";
import { isNative, markStorage } from "../storage.js";

declareTraits(["Quantize", "Dequantize", "BlockAmax"], { exempt: true });

/** The rows and columns of a matrix that share one scale. The last block of an axis may be short. */
export type Block = readonly [rows: number, columns: number];

export interface QuantizeAttrs {
  storage: Fp8Storage;
  /** Values saturate here: 240 for Gaudi2's E4M3. */
  max: number;
  /** Multiplies every value, unless there is a tensor of scales. */
  scale: number;
  block: Block;
  /** Rounds stochastically. With `flushTiny`, values below half the smallest subnormal always become 0. */
  stochastic?: { seed: number; flushTiny: boolean };
}

export function gridShape([rows, columns]: number[], block: Block): [number, number] {
  return [Math.ceil(rows / block[0]), Math.ceil(columns / block[1])];
}

function blockIndexer(x: tf.Tensor, block: Block): (index: number) => number {
  const columns = x.shape[1] as number;
  const across = gridShape(x.shape, block)[1];
  return (i) => Math.floor(i / columns / block[0]) * across + Math.floor((i % columns) / block[1]);
}

export function plainBlockAmax(x: tf.Tensor, block: Block): tf.Tensor {
  const shape = gridShape(x.shape, block);
  const blockOf = blockIndexer(x, block);
  const amax = new Float32Array(shape[0] * shape[1]);
  x.dataSync().forEach((value, i) => (amax[blockOf(i)] = Math.max(amax[blockOf(i)], Math.abs(value))));
  return tf.tensor(amax, shape);
}

/** The largest magnitude in each block; NaN where a block holds one. */
export function blockAmax(x: tf.Tensor, block: Block): tf.Tensor {
  return isNative() ? runKernel("BlockAmax", { x }, { block }) : plainBlockAmax(x, block);
}

export function plainQuantize(x: tf.Tensor, scales: tf.Tensor | undefined, attrs: QuantizeAttrs): tf.Tensor[] {
  const { storage, max, scale, block, stochastic } = attrs;
  const table = decodingTable(storage);
  const factors = scales?.dataSync();
  const blockOf = blockIndexer(x, block);
  let amax = 0;
  const values = x.dataSync<"float32">().map((value, i) => {
    amax = Math.max(amax, Math.abs(value));
    const scaled = Math.fround(value * (factors ? factors[blockOf(i)] : Math.fround(scale)));
    const isFlushed = stochastic?.flushTiny && Math.abs(scaled) < table[1] / 2;
    const noise = stochastic && !isFlushed ? roundingNoise(stochastic.seed, i) : undefined;
    return table[encode(scaled, storage, { max, noise })];
  });
  return [markStorage(tf.tensor(values, x.shape), storage), tf.scalar(amax)];
}

/** The saturating cast of `x · scale`, and the largest magnitude of `x` before scaling. */
export function quantize(x: tf.Tensor, scales: tf.Tensor | undefined, attrs: QuantizeAttrs) {
  const [data, amaxTensor] = isNative()
    ? runKernel<tf.Tensor[]>("Quantize", { x, scales }, attrs)
    : plainQuantize(x, scales, attrs);
  const amax = amaxTensor.dataSync()[0];
  amaxTensor.dispose();
  return { data, amax };
}

export function plainDequantize(x: tf.Tensor, scales: tf.Tensor, block: Block, storage: Storage): tf.Tensor {
  const factors = scales.dataSync();
  const blockOf = blockIndexer(x, block);
  const values = x.dataSync<"float32">().map((value, i) => value * factors[blockOf(i)]);
  return markStorage(tf.tensor(roundValues(values, storage), x.shape), storage);
}

/** Each value times its block's scale. */
export function dequantize(x: tf.Tensor, scales: tf.Tensor, block: Block, storage: Storage): tf.Tensor {
  return isNative()
    ? runKernel("Dequantize", { x, scales }, { block, storage })
    : plainDequantize(x, scales, block, storage);
}
