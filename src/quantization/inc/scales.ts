/** From a largest magnitude, or from a weight, to a scale. */
import * as tf from "@tensorflow/tfjs";
import { amaxOf, fromFp8, inFloat32, isPowerOfTwo, roundTo, toFp8, type Numerics, type Scale } from "./numerics.js";
import type { ScaleRule } from "./scale-methods.js";

const powers = (first: number, last: number, step = 1) =>
  Array.from({ length: (last - first) / step + 1 }, (_, i) => 2 ** (first + i * step));

/** What the matrix engine applies for free by changing the exponent bias, largest first. */
const HARDWARE_SCALES = { gaudi2: powers(4, -8, -4), gaudi3: powers(7, -55, -1) };
const TENSOR_CANDIDATES = powers(-10, 9);
const CHANNEL_FACTORS = powers(-3, 4);

/** An all-zero tensor would get the scale 0, and then be divided by it. */
const SMALLEST_SCALE = { bfloat16: 2 ** -126, float32: 2 ** -126, float16: 2 ** -24 };

export function scaleFor(amax: number, rule: ScaleRule, { generation, fullScale, high }: Numerics): number {
  const hardware = HARDWARE_SCALES[generation];
  if (rule.rounding_method === "SCALE_UNIT") return 1;
  if (rule.rounding_method === "HW_ALIGNED_FIXED") return hardware[0];
  const raw = Math.max(roundTo(high, roundTo(high, amax) / (fullScale * rule.backoff)), SMALLEST_SCALE[high]);
  if (rule.rounding_method === "IDENTITY") return raw;
  // INC rounds the logarithm to high precision too, so a value just above a power of two can stay at that power.
  const power = 2 ** Math.ceil(roundTo(high, Math.log2(raw)));
  return rule.rounding_method === "POW2" ? power : (hardware.findLast((scale) => scale >= power) ?? hardware[0]);
}

/** The sum of squared rounding errors: one for each channel if the scale has channels. */
function squaredErrors(weight: tf.Tensor, scale: Scale, numerics: Numerics, axis: number): Float32Array {
  return inFloat32(() => {
    const rounded = fromFp8(toFp8(weight, scale, numerics, axis), scale, "float32", axis);
    const others = typeof scale === "number" ? undefined : [...weight.shape.keys()].toSpliced(axis, 1);
    return tf.sum(tf.square(tf.sub(weight, rounded)), others).dataSync<"float32">();
  });
}

/**
 * Among powers of two, error can only grow above the smallest scale that does not clip. Below it, once the error has
 * doubled, clipping alone outweighs that scale's error. So a few of Gaudi3's 63 candidates settle the search.
 */
function tryNearest(candidates: number[], fitting: number, errorAt: (scale: number) => number): void {
  const above = candidates.filter((scale) => scale >= fitting).sort((a, b) => a - b);
  const below = candidates.filter((scale) => scale < fitting).sort((a, b) => b - a);
  const unclipped = above.length > 0 ? errorAt(above[0]) : Infinity;
  above.some((scale) => errorAt(scale) > unclipped);
  below.some((scale) => errorAt(scale) > 2 * unclipped);
}

/** The last candidate with the least error. */
function bestTensorScale(weight: tf.Tensor, candidates: number[], numerics: Numerics): number {
  const errors = new Map<number, number>();
  const errorAt = (scale: number) => {
    if (!errors.has(scale)) errors.set(scale, squaredErrors(weight, scale, numerics, 0)[0]);
    return errors.get(scale) as number;
  };
  if (candidates.every(isPowerOfTwo)) tryNearest(candidates, amaxOf(weight)[0] / numerics.max, errorAt);
  else candidates.forEach(errorAt);
  const least = Math.min(...errors.values());
  return candidates.findLast((scale) => errors.get(scale) === least) ?? 1;
}

/** For each channel, the first multiple of its starting scale with the least error. */
function bestChannelScales(
  weight: tf.Tensor,
  start: Float32Array,
  factors: number[],
  numerics: Numerics,
  axis: number,
) {
  const best = start.slice();
  const least = start.map(() => Infinity);
  for (const factor of factors) {
    const scales = start.map((scale) => Math.max(scale * factor, SMALLEST_SCALE[numerics.high]));
    squaredErrors(weight, scales, numerics, axis).forEach((error, channel) => {
      if (error < least[channel]) [least[channel], best[channel]] = [error, scales[channel]];
    });
  }
  return best;
}

/** `axis` is that of the output channels: 0, or -1 for a stock layer's kernel. */
export function weightScale(weight: tf.Tensor, axis: number, rule: ScaleRule, numerics: Numerics): Scale {
  const searches = rule.scale_value_type === "OPT";
  const given = rule.params.weight_scales;
  if (rule.granularity === "PCS") {
    const scales = amaxOf(weight, axis).map((amax) => scaleFor(amax, rule, numerics));
    return searches ? bestChannelScales(weight, scales, given ?? CHANNEL_FACTORS, numerics, axis) : scales;
  }
  if (!searches) return scaleFor(amaxOf(weight)[0], rule, numerics);
  const usual = rule.rounding_method === "HW_ALIGNED" ? HARDWARE_SCALES[numerics.generation] : TENSOR_CANDIDATES;
  return bestTensorScale(weight, given ?? usual, numerics);
}
