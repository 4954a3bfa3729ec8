import type * as tf from "@tensorflow/tfjs";
import { tensorBytes, tensorFromBytes } from "../backend/index.js";
import { elementTypeOf } from "../backend/native-backend.js";
import { UsageError } from "../support/errors.js";

/** Part of a tensor: some runs along one axis, joined in the order given. */
export interface TensorSlice {
  axis: number;
  ranges: readonly (readonly [start: number, length: number])[];
}

const product = (sizes: readonly number[]) => sizes.reduce((total, size) => total * size, 1);

export function sliceShape(shape: readonly number[], { axis, ranges }: TensorSlice): number[] {
  const isCount = (value: number) => Number.isInteger(value) && value >= 0;
  const fits = ([start, length]: readonly number[]) =>
    isCount(start) && isCount(length) && start + length <= shape[axis];
  if (shape[axis] === undefined || !ranges.every(fits)) {
    throw new UsageError(
      `The [start, length] ranges ${JSON.stringify(ranges)} on axis ${axis} do not lie within the shape [${shape}].`,
    );
  }
  const length = ranges.reduce((total, range) => total + range[1], 0);
  return shape.with(axis, length);
}

/** Visits each stretch of bytes in a slice, with its offsets in the whole tensor and in the slice. */
export function forEachRun(
  shape: readonly number[],
  { axis, ranges }: TensorSlice,
  elementBytes: number,
  visit: (inWhole: number, inSlice: number, length: number) => void,
): void {
  const step = product(shape.slice(axis + 1)) * elementBytes;
  const rows = product(shape.slice(0, axis));
  let inSlice = 0;
  for (let row = 0; row < rows; row++) {
    for (const [start, length] of ranges) {
      visit((row * shape[axis] + start) * step, inSlice, length * step);
      inSlice += length * step;
    }
  }
}

/** A copy of part of a tensor. Bytes are only moved, so every storage comes through exactly. */
export function takeSlice(whole: tf.Tensor, slice: TensorSlice): tf.Tensor {
  const source = tensorBytes(whole);
  const elementBytes = source.length / whole.size;
  const shape = sliceShape(whole.shape, slice);
  const bytes = new Uint8Array(product(shape) * elementBytes);
  forEachRun(whole.shape, slice, elementBytes, (from, to, n) => bytes.set(source.subarray(from, from + n), to));
  return tensorFromBytes(bytes, shape, elementTypeOf(whole));
}
