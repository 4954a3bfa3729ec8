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
