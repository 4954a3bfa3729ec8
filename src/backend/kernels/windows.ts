/** The geometry of windows over NHWC images, with depthwise convolution and pooling. Other layouts go to the stock kernels. */
import * as tf from "@tensorflow/tfjs";
import type { Window } from "../addon.js";
import { finish, type Fused } from "./activation.js";
import { defineKernel, sizeOf, type Info, type Run } from "./kernel.js";
import { extract } from "./layout.js";
import { reduce } from "./reduce.js";

type Shape4 = [number, number, number, number];
export type Geometry = tf.backend_util.Conv2DInfo;

interface Attrs extends Omit<Fused, "bias"> {
  strides: number | [number, number];
  pad: tf.Conv2DAttrs["pad"];
  dilations?: number | [number, number];
  dimRoundingMode?: "floor" | "round" | "ceil";
  dataFormat?: string;
  inputShape: Shape4;
  filterShape: Shape4;
  filterSize: number | [number, number];
}

export function windowOf(g: Geometry, inChannels = g.inChannels): Window {
  const images = [g.batchSize, g.inHeight, g.inWidth, inChannels, g.outHeight, g.outWidth, g.outChannels];
  const taps = [g.filterHeight, g.filterWidth, g.strideHeight, g.strideWidth, g.dilationHeight, g.dilationWidth];
  return [...images, ...taps, g.padInfo.top, g.padInfo.left];
}

const isUsable = (g: Geometry, attrs: Attrs) =>
  attrs.dataFormat !== "NCHW" && [...g.inShape, ...g.outShape, g.filterHeight, g.filterWidth].every((size) => size > 0);

type WindowKernel = (run: Run, inputs: Record<string, Info>, g: Geometry, attrs: Attrs) => Info;

export function defineConvolution(name: string, isDepthwise: boolean, kernel: WindowKernel): void {
  defineKernel<Attrs>(name, (run, inputs, attrs) => {
    const input = (inputs.x?.shape ?? attrs.inputShape) as Shape4;
    const filter = (inputs.filter?.shape ?? attrs.filterShape) as Shape4;
    const { strides, dilations, pad, dimRoundingMode } = attrs;
    const g = tf.backend_util.computeConv2DInfo(
      input,
      filter,
      strides,
      dilations ?? 1,
      pad,
      dimRoundingMode,
      isDepthwise,
    );
    // A transposed convolution may be given any input shape, also one that would not lead to dy's.
    const fits = filter[2] === input[3] && (!inputs.dy || tf.util.arraysEqual(inputs.dy.shape, g.outShape));
    return fits && isUsable(g, attrs) ? kernel(run, inputs, g, attrs) : undefined;
  });
}

/** With a channel multiplier, each input channel is repeated so that channels match one to one. */
function repeatChannels(run: Run, x: Info, g: Geometry): number {
  const repeats = g.outChannels / g.inChannels;
  return run.handle(
    repeats === 1 ? x : extract(run, { tensor: x, start: 0, strides: [1, 0] }, [sizeOf(x.shape), repeats]),
  );
}

for (const name of ["DepthwiseConv2dNative", "FusedDepthwiseConv2D"]) {
  defineConvolution(name, true, (run, { x, filter, ...inputs }, g, attrs) => {
    const y = run.allocate(g.outShape);
    run.addon.depthwise(windowOf(g, g.outChannels), repeatChannels(run, x, g), run.handle(filter), run.handle(y));
    return finish(run, y, { ...inputs, ...attrs });
  });
}

defineConvolution("DepthwiseConv2dNativeBackpropInput", true, (run, { dy, filter }, g) => {
  const repeats = g.outChannels / g.inChannels;
  const dx = repeats === 1 ? run.allocate(g.inShape) : run.allocate([...g.inShape, repeats], "float32");
  run.addon.depthwiseInputGradient(windowOf(g, g.outChannels), run.handle(dx), run.handle(filter), run.handle(dy));
  return repeats === 1 ? dx : (reduce(run, "Sum", dx, { axis: -1, keepDims: false }) as Info);
});

defineConvolution("DepthwiseConv2dNativeBackpropFilter", true, (run, { x, dy }, g) => {
  const dFilter = run.allocate(g.filterShape);
  run.addon.depthwiseFilterGradient(
    windowOf(g, g.outChannels),
    repeatChannels(run, x, g),
    run.handle(dFilter),
    run.handle(dy),
  );
  return dFilter;
});

function definePooling(name: string, kernel: (run: Run, x: Info, dy: Info, g: Geometry) => Info): void {
  defineKernel<Attrs>(name, (run, { input, x = input, dy }, attrs) => {
    const { filterSize, strides, pad, dimRoundingMode } = attrs;
    const g = tf.backend_util.computePool2DInfo(x.shape as Shape4, filterSize, strides, 1, pad, dimRoundingMode);
    return x.dtype === "float32" && isUsable(g, attrs) ? kernel(run, x, dy, g) : undefined;
  });
}

for (const name of ["MaxPool", "AvgPool"]) {
  definePooling(name, (run, x, _, g) => {
    // As in tfjs, whatever the strides and the padding are.
    if (g.filterHeight * g.filterWidth === 1 && tf.util.arraysEqual(g.inShape, g.outShape)) return run.share(x);
    const y = run.allocate(g.outShape);
    run.addon.pool(windowOf(g), run.handle(x), run.handle(y), name === "AvgPool");
    return y;
  });
  definePooling(`${name}Grad`, (run, x, dy, g) => {
    const dx = run.allocate(x.shape);
    run.addon.poolGradient(windowOf(g), run.handle(x), run.handle(dy), run.handle(dx), name === "AvgPool");
    return dx;
  });
}
