/** Convolution and pooling of NDHWC volumes, through the kernels for images. */
import * as tf from "@tensorflow/tfjs";
import { elementTypeOf } from "../native-backend.js";
import { filterGradient, forward, inputGradient, stock } from "./convolution.js";
import { codeOf, defineKernel, sizeOf, type Info, type Run } from "./kernel.js";
import { copy, reverse, transpose } from "./layout.js";
import type { Geometry } from "./windows.js";

type Volume = tf.backend_util.Conv3DInfo;
type Shape5 = Volume["inShape"];

interface Attrs {
  strides: number | [number, number, number];
  pad: "valid" | "same";
  dilations?: number | [number, number, number];
  dimRoundingMode?: "floor" | "round" | "ceil";
  dataFormat?: string;
  inputShape: Shape5;
  filterShape: Shape5;
  filterSize: number | [number, number, number];
}

const isUsable = (v: Volume, { dataFormat }: Attrs) =>
  dataFormat !== "NCDHW" &&
  [...v.inShape, ...v.outShape, v.filterDepth, v.filterHeight, v.filterWidth].every((size) => size > 0);

/** The geometry of `count` of the volume's slices, taken as images. */
function sliceGeometry(v: Volume, count: number, inChannels: number, outChannels: number): Geometry {
  const inShape = [count, v.inHeight, v.inWidth, inChannels];
  const outShape = [count, v.outHeight, v.outWidth, outChannels];
  const filterShape = [v.filterHeight, v.filterWidth, inChannels, outChannels];
  return { ...v, batchSize: count, inChannels, outChannels, inShape, outShape, filterShape } as unknown as Geometry;
}

/**
 * Lays the slices that each tap along the depth connects side by side in the channels, which makes the convolution one
 * of images. Gives a stack for each output slice from the inputs, or for each input slice from the outputs.
 */
function stackSlices(run: Run, x: Info, v: Volume, from: "inputs" | "outputs"): Info {
  const [batch, depth, height, width, channels] = x.shape;
  const stacks = from === "inputs" ? v.outDepth : v.inDepth;
  const [pixels, stacked] = [height * width, v.filterDepth * channels];
  const y = run.filled([batch * stacks, height, width, stacked], 0, elementTypeOf(x));
  for (let tap = 0; tap < v.filterDepth; tap++) {
    const shift = tap * v.dilationDepth - v.padInfo.front;
    const first = Math.max(0, Math.ceil(-shift / v.strideDepth));
    const count = Math.min(v.outDepth, Math.ceil((v.inDepth - shift) / v.strideDepth)) - first;
    if (count <= 0) continue;
    const ends = [
      { start: first * v.strideDepth + shift, step: v.strideDepth },
      { start: first, step: 1 },
    ];
    const [source, target] = from === "inputs" ? ends : ends.reverse();
    const region = (tensor: Info, slices: number, wide: number, { start, step }: typeof source, offset: number) => ({
      tensor,
      start: start * pixels * wide + offset,
      strides: [slices * pixels * wide, step * pixels * wide, wide, 1],
    });
    const extent = [batch, count, pixels, channels];
    copy(run, extent, region(x, depth, channels, source, 0), region(y, stacks, stacked, target, tap * channels));
  }
  return y;
}

const permuted = (run: Run, x: Info, perm: number[], shape: number[]) =>
  run.share(transpose(run, x, perm) as Info, shape);

function defineConvolution(name: string, kernel: (run: Run, inputs: Record<string, Info>, v: Volume) => Info): void {
  defineKernel<Attrs>(name, (run, inputs, attrs) => {
    const input = (inputs.x?.shape ?? attrs.inputShape) as Shape5;
    const filter = (inputs.filter?.shape ?? attrs.filterShape) as Shape5;
    const v = tf.backend_util.computeConv3DInfo(input, filter, attrs.strides, attrs.dilations ?? 1, attrs.pad);
    const fits = filter[3] === input[4] && (!inputs.dy || tf.util.arraysEqual(inputs.dy.shape, v.outShape));
    const areFloats = Object.values(inputs).every(({ dtype }) => dtype === "float32");
    return fits && areFloats && isUsable(v, attrs) ? kernel(run, inputs, v) : undefined;
  });
}

const overStackedInputs = (v: Volume) =>
  sliceGeometry(v, v.batchSize * v.outDepth, v.filterDepth * v.inChannels, v.outChannels);

defineConvolution("Conv3D", (run, { x, filter }, v) => {
  const g = overStackedInputs(v);
  const flat = permuted(run, filter, [1, 2, 0, 3, 4], g.filterShape);
  return run.share(forward(run, stackSlices(run, x, v, "inputs"), flat, stock(run, g), codeOf("Identity")), v.outShape);
});

defineConvolution("Conv3DBackpropFilterV2", (run, { x, dy }, v) => {
  const g = overStackedInputs(v);
  const flat = filterGradient(run, stackSlices(run, x, v, "inputs"), run.share(dy, g.outShape), stock(run, g));
  const [depth, height, width, ...channels] = v.filterShape;
  return permuted(run, run.share(flat, [height, width, depth, ...channels]), [2, 0, 1, 3, 4], v.filterShape);
});

defineConvolution("Conv3DBackpropInputV2", (run, { dy, filter }, v) => {
  const g = sliceGeometry(v, v.batchSize * v.inDepth, v.inChannels, v.filterDepth * v.outChannels);
  const flat = permuted(run, filter, [1, 2, 3, 0, 4], g.filterShape);
  return run.share(inputGradient(run, stackSlices(run, dy, v, "outputs"), flat, stock(run, g)), v.inShape);
});

/** Pools each slice, and then along the depth. Each stage is a window, and the shape of its result. */
function poolingStages(v: Volume, [front, top, left]: number[]) {
  const [count, channels, pixels] = [v.batchSize * v.inDepth, v.inChannels, v.outHeight * v.outWidth];
  const slices = [count, v.inHeight, v.inWidth, channels, v.outHeight, v.outWidth, channels];
  const columns = [v.batchSize, v.inDepth, pixels, channels, v.outDepth, pixels, channels];
  return {
    inSlices: [...slices, v.filterHeight, v.filterWidth, v.strideHeight, v.strideWidth, 1, 1, top, left],
    alongDepth: [...columns, v.filterDepth, 1, v.strideDepth, 1, 1, 1, front, 0],
    between: [count, pixels, channels],
  };
}

function definePooling(name: string, kernel: (run: Run, x: Info, dy: Info, v: Volume) => Info | undefined): void {
  defineKernel<Attrs>(name, (run, { input, x = input, dy }, attrs) => {
    const { filterSize, strides, pad, dimRoundingMode } = attrs;
    const v = tf.backend_util.computePool3DInfo(x.shape as Shape5, filterSize, strides, 1, pad, dimRoundingMode);
    return x.dtype === "float32" && isUsable(v, attrs) && sizeOf(x.shape) > 0 ? kernel(run, x, dy, v) : undefined;
  });
}

const paddingBefore = ({ padInfo }: Volume) => [padInfo.front, padInfo.top, padInfo.left];

/** How far the last window reaches past the end of each axis. */
const paddingAfter = (v: Volume) => [
  (v.outDepth - 1) * v.strideDepth + v.filterDepth - v.inDepth - v.padInfo.front,
  (v.outHeight - 1) * v.strideHeight + v.filterHeight - v.inHeight - v.padInfo.top,
  (v.outWidth - 1) * v.strideWidth + v.filterWidth - v.inWidth - v.padInfo.left,
];

function poolGradient(run: Run, x: Info, dy: Info, v: Volume, padding: number[], isAverage: boolean): Info {
  const { inSlices, alongDepth, between } = poolingStages(v, padding);
  const [pooled, dPooled, dx] = [
    run.allocate(between, "float32"),
    run.allocate(between, "float32"),
    run.allocate(x.shape),
  ];
  run.addon.pool(inSlices, run.handle(x), run.handle(pooled), isAverage);
  run.addon.poolGradient(alongDepth, run.handle(pooled), run.handle(dy), run.handle(dPooled), isAverage);
  run.addon.poolGradient(inSlices, run.handle(x), run.handle(dPooled), run.handle(dx), isAverage);
  return dx;
}

for (const name of ["MaxPool3D", "AvgPool3D"]) {
  definePooling(name, (run, x, _, v) => {
    const { inSlices, alongDepth, between } = poolingStages(v, paddingBefore(v));
    const [pooled, y] = [run.allocate(between, "float32"), run.allocate(v.outShape)];
    run.addon.pool(inSlices, run.handle(x), run.handle(pooled), name === "AvgPool3D");
    run.addon.pool(alongDepth, run.handle(pooled), run.handle(y), name === "AvgPool3D");
    return y;
  });
}

// Of equal maxima, tfjs gives the gradient to the first in an image but to the last in a volume.
definePooling("MaxPool3DGrad", (run, x, dy, v) => {
  const mirrored = (tensor: Info) => reverse(run, tensor, [1, 2, 3]) as Info;
  return mirrored(poolGradient(run, mirrored(x), mirrored(dy), v, paddingAfter(v), false));
});

// The stock gradient counts padding, and keeps that case.
definePooling("AvgPool3DGrad", (run, x, dy, v) => {
  const isPadded = [...paddingBefore(v), ...paddingAfter(v)].some((amount) => amount > 0);
  return isPadded ? undefined : poolGradient(run, x, dy, v, paddingBefore(v), true);
});
