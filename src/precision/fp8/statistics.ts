/** What FP8 or int8 does to a layer's numbers. Nothing is computed unless someone is watching. */
import * as tf from "@tensorflow/tfjs";
import { withoutGradients } from "../../backend/engine-hook.js";
import { roundToInt8 } from "../../backend/fused/int8.js";
import { dequantize } from "../../backend/fused/quantize.js";
import { sumOfSquares } from "../../backend/fused/optimizer.js";
import { precisionPolicy } from "../../backend/kernel-precision.js";
import { toStorage } from "../../backend/storage.js";
import type { DeviceProfile } from "../devices.js";
import { fp8Max, type Fp8Cast, type Fp8Role } from "./recipe.js";
import { restore, type ScaledMatrix } from "./scaled-matrix.js";

export interface Fp8CastStatistics {
  tensor: Fp8Role;
  amax: number;
  /** The median, where there is one for each row or block. */
  scale: number;
  /** The share of values that were beyond the format's maximum after scaling. */
  saturated: number;
  /** The share of values that were not zero and became zero. */
  flushed: number;
  /** Signal to noise in decibels, against the same tensor in bfloat16. */
  snr: number;
}

/** The layer's output against that of the same layer in bfloat16, on the same input. */
export interface Fp8OutputStatistics {
  tensor: "output";
  snr: number;
}

export type Fp8Statistics = Fp8CastStatistics | Fp8OutputStatistics;

export const watchers = new Set<(layer: object, statistics: Fp8Statistics) => void>();

/** Finer than float32 can tell. Keeps an exact cast from giving infinity. */
const MAX_SNR = 150;

function signalToNoise(reference: tf.Tensor, approximation: tf.Tensor): number {
  const signal = toStorage(reference, "bfloat16");
  const noise = sumOfSquares([tf.sub(approximation, signal)]);
  return noise === 0 ? MAX_SNR : Math.max(-MAX_SNR, Math.min(MAX_SNR, 10 * Math.log10(sumOfSquares([signal]) / noise)));
}

function report(layer: object, measure: () => Fp8Statistics): void {
  if (watchers.size === 0) return;
  const statistics = withoutGradients(() => precisionPolicy.with(null, () => tf.tidy(() => ({ ...measure() }))));
  for (const watcher of watchers) watcher(layer, statistics);
}

const shareOf = (condition: tf.Tensor) => tf.sum(tf.cast(condition, "float32")).dataSync()[0] / (condition.size || 1);
const shareFlushed = (source: tf.Tensor, cast: tf.Tensor) =>
  shareOf(tf.logicalAnd(tf.equal(cast, 0), tf.notEqual(source, 0)));
const median = (values: Float32Array) => values.slice().sort()[values.length >> 1];

export function reportCast(
  layer: object,
  tensor: Fp8Role,
  { source, plan, cast, device }: { source: tf.Tensor; plan: Fp8Cast; cast: ScaledMatrix; device: DeviceProfile },
): void {
  report(layer, () => {
    const scales = typeof plan.scale === "number" ? Float32Array.of(plan.scale) : plan.scale;
    const scaled = dequantize(source, tf.tensor(scales, cast.inverses?.shape ?? [1, 1]), cast.block, "float32");
    return {
      tensor,
      amax: cast.amax,
      scale: median(scales),
      // The margin is for a scale that was itself rounded to put amax on the maximum.
      saturated: shareOf(tf.greater(tf.abs(scaled), fp8Max(plan.storage, device) * (1 + 2 ** -20))),
      flushed: shareFlushed(source, cast.data),
      snr: signalToNoise(source, restore(cast, "float32")),
    };
  });
}

export function reportInt8Cast(layer: object, tensor: Fp8Role, source: tf.Tensor, summedAxis: 0 | 1): void {
  report(layer, () => {
    const { integers, scales } = roundToInt8(source, summedAxis);
    return {
      tensor,
      amax: tf.max(tf.abs(source)).dataSync()[0],
      scale: 1 / median(scales.dataSync<"float32">()),
      // Each slice's own amax sets its scale.
      saturated: 0,
      flushed: shareFlushed(source, integers),
      snr: signalToNoise(source, tf.mul(integers, scales)),
    };
  });
}

export function reportOutput(layer: object, output: tf.Tensor, inBfloat16: () => tf.Tensor): void {
  report(layer, () => ({ tensor: "output", snr: signalToNoise(inBfloat16(), output) }));
}
