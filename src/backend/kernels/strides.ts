export const MAX_RANK = 8;

export function denseStrides(shape: number[]): number[] {
  const strides = new Array<number>(shape.length);
  for (let axis = shape.length - 1, stride = 1; axis >= 0; stride *= shape[axis--]) strides[axis] = stride;
  return strides;
}

/** The strides with which a tensor of `shape` is read when it is broadcast to `rank` axes. */
export function broadcastStrides(shape: number[], rank: number): number[] {
  const own = denseStrides(shape).map((stride, axis) => (shape[axis] === 1 ? 0 : stride));
  return [...new Array<number>(rank - shape.length).fill(0), ...own];
}

/** Drops axes of length 1 and joins those that every operand crosses in step, which makes the inner loops long. */
export function simplify(shape: number[], operands: number[][]): { shape: number[]; strides: number[][] } {
  const sizes: number[] = [];
  const strides = operands.map((): number[] => []);
  shape.forEach((size, axis) => {
    if (size === 1) return;
    const last = sizes.length - 1;
    const joins = last >= 0 && operands.every((given, i) => strides[i][last] === given[axis] * size);
    const at = joins ? last : last + 1;
    sizes[at] = joins ? sizes[last] * size : size;
    operands.forEach((given, i) => (strides[i][at] = given[axis]));
  });
  return sizes.length > 0 ? { shape: sizes, strides } : { shape: [1], strides: operands.map(() => [1]) };
}
