/** Kernels that move values. Nearly all are one strided copy. */
import * as tf from "@tensorflow/tfjs";
import { advancing } from "../fresh.js";
import { elementTypeOf } from "../native-backend.js";
import { around, defineKernel, sizeOf, type Info, type Run } from "./kernel.js";
import { denseStrides, MAX_RANK, simplify } from "./strides.js";

interface Region {
  tensor: Info;
  start: number;
  strides: number[];
}

/** The part of a tensor that begins at a corner. */
function regionOf(tensor: Info, corner: number[] = []): Region {
  const strides = denseStrides(tensor.shape);
  return { tensor, strides, start: corner.reduce((sum, index, axis) => sum + index * strides[axis], 0) };
}

/** False if the copy has more axes than the addon takes. */
export function copy(run: Run, extent: number[], from: Region, to: Region): boolean {
  const { shape, strides } = simplify(extent, [from.strides, to.strides]);
  if (shape.length > MAX_RANK) return false;
  if (sizeOf(shape) === 0) return true;
  run.addon.copy(shape, run.handle(from.tensor), from.start, strides[0], run.handle(to.tensor), to.start, strides[1]);
  return true;
}

/** A new tensor that holds what `from` reaches over `extent`. */
export function extract(run: Run, from: Region, extent: number[], shape = extent): Info | undefined {
  const y = run.allocate(shape, elementTypeOf(from.tensor));
  return copy(run, extent, from, { tensor: y, start: 0, strides: denseStrides(extent) }) ? y : undefined;
}

export function transpose(run: Run, x: Info, perm: number[]): Info | undefined {
  const strides = denseStrides(x.shape);
  const shape = perm.map((axis) => x.shape[axis]);
  const moved = perm.filter((axis) => x.shape[axis] !== 1);
  if (moved.every((axis, i) => i === 0 || moved[i - 1] < axis)) return run.share(x, shape);
  return extract(run, { tensor: x, start: 0, strides: perm.map((axis) => strides[axis]) }, shape);
}

function slice(run: Run, x: Info, corner: number[], extent: number[], shape = extent): Info | undefined {
  return sizeOf(extent) === sizeOf(x.shape) ? run.share(x, shape) : extract(run, regionOf(x, corner), extent, shape);
}

/** The piece of an axis from `start`, as one copy of rank 3. */
function piece(run: Run, x: Info, axis: number, start: number, shape: number[], length: number): Info {
  const [outer, total, inner] = around(x.shape, axis);
  return slice(
    run,
    { dataId: x.dataId, dtype: x.dtype, shape: [outer, total, inner] },
    [0, start],
    [outer, length, inner],
    shape,
  ) as Info;
}

function concat(run: Run, parts: Info[], axis: number, lengths: number[], shape: number[]): Info {
  const [first] = parts;
  const isUniform = parts.every((part) => elementTypeOf(part) === elementTypeOf(first));
  const y = run.allocate(shape, isUniform ? elementTypeOf(first) : "float32");
  const [outer, total, inner] = around(shape, axis);
  let start = 0;
  parts.forEach((part, i) => {
    const width = lengths[i] * inner;
    const from = { tensor: run.converted(part, elementTypeOf(y)), start: 0, strides: [width, 1] };
    copy(run, [outer, width], from, { tensor: y, start, strides: [total * inner, 1] });
    start += width;
  });
  return y;
}

const axisOf = (axis: number, x: Info) => tf.util.parseAxisParam(axis, x.shape)[0];

defineKernel<tf.TransposeAttrs>("Transpose", (run, { x }, { perm }) => transpose(run, x, perm));

defineKernel<tf.SliceAttrs>("Slice", (run, { x }, { begin, size }) => {
  const [corner, extent] = tf.slice_util.parseSliceParams(x, begin, size);
  tf.slice_util.assertParamsValid(x, corner, extent);
  return slice(run, x, corner, extent);
});

defineKernel<tf.StridedSliceAttrs>("StridedSlice", (run, { x }, a) => {
  const masks = [a.beginMask, a.endMask, a.ellipsisMask, a.newAxisMask, a.shrinkAxisMask] as const;
  const { begin, strides, finalShape, finalShapeSparse } = tf.slice_util.sliceInfo(
    x.shape,
    a.begin,
    a.end,
    a.strides,
    ...masks,
  );
  // New and shrunk axes put the slice's shape out of step with the tensor's.
  if (finalShapeSparse.length !== x.shape.length || a.newAxisMask || a.shrinkAxisMask) return undefined;
  const region = regionOf(x, begin);
  return extract(run, { ...region, strides: region.strides.map((stride, i) => stride * strides[i]) }, finalShape);
});

export function reverse(run: Run, x: Info, axes: number[]): Info | undefined {
  const region = regionOf(
    x,
    x.shape.map((size, axis) => (axes.includes(axis) ? size - 1 : 0)),
  );
  return extract(run, { ...region, strides: region.strides.map((s, axis) => (axes.includes(axis) ? -s : s)) }, x.shape);
}

defineKernel<tf.ReverseAttrs>("Reverse", (run, { x }, { dims }) =>
  reverse(run, x, tf.util.parseAxisParam(dims, x.shape)),
);

defineKernel<tf.TileAttrs>("Tile", (run, { x }, { reps }) => {
  const strides = denseStrides(x.shape).flatMap((stride) => [0, stride]);
  const extent = x.shape.flatMap((size, axis) => [reps[axis], size]);
  return extract(
    run,
    { tensor: x, start: 0, strides },
    extent,
    x.shape.map((size, axis) => size * reps[axis]),
  );
});

defineKernel<tf.PadV2Attrs>("PadV2", (run, { x }, { paddings, constantValue }) => {
  if (paddings.flat().some((amount) => amount < 0)) return undefined;
  const type = x.dtype === "float32" ? run.precision : elementTypeOf(x);
  const y = run.filled(
    paddings.map(([before, after], axis) => before + x.shape[axis] + after),
    constantValue,
    type,
  );
  const inside = regionOf(
    y,
    paddings.map(([before]) => before),
  );
  return copy(run, x.shape, regionOf(run.converted(x, type)), inside) ? y : undefined;
});

defineKernel<tf.MirrorPadAttrs>("MirrorPad", (run, { x }, { paddings, mode }) => {
  const y = run.allocate(
    paddings.map(([before, after], axis) => before + x.shape[axis] + after),
    elementTypeOf(x),
  );
  const [corner, extent] = [paddings.map(([before]) => before), [...x.shape]];
  if (x.shape.length > MAX_RANK) return undefined;
  copy(run, extent, regionOf(x), regionOf(y, corner));
  // Axis by axis, the part that is filled grows by its own mirror images.
  const skipped = mode === "reflect" ? 1 : 0;
  paddings.forEach(([before, after], axis) => {
    const end = before + x.shape[axis];
    const mirror = (from: number, to: number, length: number) => {
      const source = regionOf(y, corner.with(axis, from));
      source.strides[axis] *= -1;
      copy(run, extent.with(axis, length), source, regionOf(y, corner.with(axis, to)));
    };
    mirror(2 * before - 1 + skipped, 0, before);
    mirror(end - 1 - skipped, end, after);
    [corner[axis], extent[axis]] = [0, y.shape[axis]];
  });
  return y;
});

defineKernel<tf.ConcatAttrs, Info[]>("Concat", (run, parts, attrs) => {
  if (parts.some(({ dtype }) => dtype !== parts[0].dtype)) return undefined;
  const axis = axisOf(attrs.axis, parts[0]);
  const shapes = parts.map(({ shape }) => shape);
  tf.backend_util.assertParamsConsistent(shapes, axis);
  return concat(
    run,
    parts,
    axis,
    shapes.map((shape) => shape[axis]),
    tf.backend_util.computeOutShape(shapes, axis),
  );
});

defineKernel<tf.PackAttrs, Info[]>("Pack", (run, parts, attrs) => {
  const [{ shape, dtype }] = parts;
  // The stock kernel has the message for a mismatch.
  if (parts.some((part) => part.dtype !== dtype || !tf.util.arraysEqual(part.shape, shape))) return undefined;
  const axis = attrs.axis < 0 ? attrs.axis + shape.length + 1 : attrs.axis;
  return concat(
    run,
    parts,
    axis,
    parts.map(() => 1),
    shape.toSpliced(axis, 0, parts.length),
  );
});

defineKernel<tf.SplitVAttrs>("SplitV", (run, { x }, attrs) => {
  const axis = axisOf(attrs.axis, x);
  let end = 0;
  return tf.backend_util
    .prepareSplitSize(x, attrs.numOrSizeSplits, axis)
    .map((length) => piece(run, x, axis, (end += length) - length, x.shape.with(axis, length), length));
});

defineKernel<tf.UnpackAttrs>("Unpack", (run, { value }, attrs) => {
  const axis = axisOf(attrs.axis, value);
  return Array.from({ length: value.shape[axis] }, (_, i) =>
    piece(run, value, axis, i, value.shape.toSpliced(axis, 1), 1),
  );
});

export function gather(run: Run, x: Info, indices: Info, axis: number): Info {
  const y = run.allocate(x.shape.toSpliced(axis, 1, ...indices.shape), elementTypeOf(x));
  run.addon.gather(run.handle(x), run.handle(indices), run.handle(y), ...around(x.shape, axis));
  return y;
}

defineKernel<tf.GatherV2Attrs>("GatherV2", (run, { x, indices }, { axis, batchDims }) =>
  batchDims ? undefined : gather(run, x, indices, axisOf(axis, x)),
);

defineKernel("Embedding", (run, { weight, ids }) => gather(run, weight, ids, 0));

export function scatterAdd(run: Run, x: Info, indices: Info, shape: number[], axis: number): Info {
  const y = run.allocate(shape, "float32");
  run.addon.scatterAdd(run.handle(x), run.handle(indices), run.handle(y), ...around(shape, axis));
  return y;
}

defineKernel<{ shape: number[]; axis: number }>("ScatterAdd", (run, { x, indices }, { shape, axis }) =>
  scatterAdd(run, x, indices, shape, axis),
);

defineKernel<tf.UnsortedSegmentSumAttrs>("UnsortedSegmentSum", (run, { x, segmentIds }, { numSegments }) => {
  if (x.dtype !== "float32" || segmentIds.shape.length !== 1) return undefined;
  return scatterAdd(run, x, segmentIds, x.shape.with(0, numSegments), 0);
});

defineKernel<{ position: number }>("WriteTokens", (run, { cache, values }, { position }) => {
  const updated = run.writable(cache);
  const tokens = run.converted(values, elementTypeOf(cache));
  run.addon.writeTokens(run.handle(tokens), run.handle(updated), advancing(position), ...around(cache.shape, 1));
  return updated;
});
