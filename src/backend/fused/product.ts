import * as tf from "@tensorflow/tfjs";
import { runKernel } from "../engine-hook.js";
import type { Storage } from "../formats.js";
import { precisionPolicy, type KernelPrecision } from "../kernel-precision.js";
import { declareTraits } from "../kernel-traits.js";
import { isNative, toStorage } from "../storage.js";

declareTraits(["Product"], { exempt: true });

export interface ProductInputs {
  a: tf.Tensor;
  b: tf.Tensor;
  rowScales?: tf.Tensor;
  columnScales?: tf.Tensor;
  bias?: tf.Tensor;
}

export interface ProductAttrs {
  transposeA?: boolean;
  transposeB?: boolean;
  /** Both operands are rounded to this first. Sums are float32 in any case. */
  precision?: KernelPrecision;
  scale?: number;
  output: Storage;
}

export function plainProduct({ a, b, rowScales, columnScales, bias }: ProductInputs, attrs: ProductAttrs): tf.Tensor {
  const { transposeA, transposeB, precision = "float32", scale = 1, output } = attrs;
  let y = tf.mul(tf.matMul(toStorage(a, precision), toStorage(b, precision), transposeA, transposeB), scale);
  if (rowScales) y = tf.mul(y, tf.reshape(rowScales, [-1, 1]));
  if (columnScales) y = tf.mul(y, tf.reshape(columnScales, [1, -1]));
  return toStorage(bias ? tf.add(y, bias) : y, output);
}

/** `(a · b) · scales + bias` for two matrices in any storage, whatever autocast says. Not differentiable. */
export function product(inputs: ProductInputs, attrs: ProductAttrs): tf.Tensor {
  if (isNative()) return runKernel("Product", { ...inputs }, attrs);
  return tf.tidy(() => precisionPolicy.with(null, () => plainProduct(inputs, attrs)));
}
