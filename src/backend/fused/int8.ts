/** Products on integer instructions, with a symmetric scale for each slice along the summed axis. */
import * as tf from "@tensorflow/tfjs";
import { runKernel } from "../engine-hook.js";
import type { Storage } from "../formats.js";
import { precisionPolicy } from "../kernel-precision.js";
import { declareTraits } from "../kernel-traits.js";
import { isNative, toStorage } from "../storage.js";

declareTraits(["Int8Product"], { exempt: true });

const LARGEST_INT8 = 127;
/** As in torchao. It keeps the inverse finite for a slice of zeros. */
const SMALLEST_SCALE = 1e-12;

export interface Int8ProductAttrs {
  transposeA?: boolean;
  transposeB?: boolean;
  output: Storage;
}

/** The whole numbers that the product multiplies in place of `x`, and the scales that turn them back. */
export function roundToInt8(x: tf.Tensor, summedAxis: 0 | 1): { integers: tf.Tensor; scales: tf.Tensor } {
  return tf.tidy(() =>
    precisionPolicy.with(null, () => {
      // A division by a constant may become a multiplication, which rounds differently.
      const amax = tf.max(tf.abs(x), summedAxis, true);
      const scales = tf.div(amax, tf.fill(amax.shape, LARGEST_INT8));
      const inverses = tf.div(tf.onesLike(scales), tf.maximum(scales, SMALLEST_SCALE));
      return { integers: tf.round(tf.mul(x, inverses)), scales };
    }),
  );
}

function plainInt8Product(a: tf.Tensor, b: tf.Tensor, bias: tf.Tensor | undefined, attrs: Int8ProductAttrs): tf.Tensor {
  const { transposeA, transposeB, output } = attrs;
  const [left, right] = [roundToInt8(a, transposeA ? 0 : 1), roundToInt8(b, transposeB ? 1 : 0)];
  const sums = tf.matMul(left.integers, right.integers, transposeA, transposeB);
  const y = tf.mul(tf.mul(sums, tf.reshape(right.scales, [1, -1])), tf.reshape(left.scales, [-1, 1]));
  return toStorage(bias ? tf.add(y, bias) : y, output);
}

/** `a · b + bias` for two matrices, each quantized to int8 on the way. Not differentiable. */
export function int8Product(
  { a, b, bias }: { a: tf.Tensor; b: tf.Tensor; bias?: tf.Tensor },
  attrs: Int8ProductAttrs,
): tf.Tensor {
  if (isNative()) return runKernel("Int8Product", bias ? { a, b, bias } : { a, b }, attrs);
  return tf.tidy(() => precisionPolicy.with(null, () => plainInt8Product(a, b, bias, attrs)));
}
