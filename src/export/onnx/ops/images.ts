/** ONNX has the channels first, and we have them last. A runtime cancels the transposes between one op and the next. */
import * as tf from "@tensorflow/tfjs";
import type { ConvolutionAttrs } from "../../../backend/fused/convolution.js";
import type { GraphBuilder } from "../builder.js";
import { activated, translate, type Call, type Operand } from "./translation.js";

function channelsFirst(graph: GraphBuilder, { name, shape }: Operand, compute: (x: string) => string): string {
  const last = shape.length - 1;
  const inner = [...shape.keys()].slice(1, last);
  return graph.transpose(compute(graph.transpose(name, [0, last, ...inner])), [0, ...inner.map((axis) => axis + 1), 1]);
}

const present = (...operands: (Operand | undefined)[]) => operands.flatMap((operand) => operand?.name ?? []);

/** One image's shape, as tfjs's helpers take it. */
function oneImage({ inputs: { x }, attrs, refuse }: Call<{ dataFormat?: string }>): [number, number, number, number] {
  if ((attrs.dataFormat ?? "NHWC") !== "NHWC") refuse("the channels first");
  if (!x.shape.slice(1).every(Number.isInteger)) refuse("images whose size changes with the input");
  return x.shape.with(0, 1) as [number, number, number, number];
}

function windowOf({ padInfo: pad, ...info }: tf.backend_util.Conv2DInfo) {
  // tfjs reports the padding that was asked for, and may need more after the last window to reach its output's size.
  const after = (outputs: number, stride: number, window: number, inputs: number, before: number) =>
    Math.max(0, (outputs - 1) * stride + window - inputs - before);
  const bottom = after(info.outHeight, info.strideHeight, info.effectiveFilterHeight, info.inHeight, pad.top);
  const right = after(info.outWidth, info.strideWidth, info.effectiveFilterWidth, info.inWidth, pad.left);
  return {
    kernel_shape: [info.filterHeight, info.filterWidth],
    strides: [info.strideHeight, info.strideWidth],
    pads: [pad.top, pad.left, bottom, right],
  };
}

translate<ConvolutionAttrs>("Convolution", ({ graph, inputs: { x, weight, bias }, attrs }) => {
  const window = { strides: attrs.stride, pads: [...attrs.padding, ...attrs.padding], dilations: attrs.dilation };
  return channelsFirst(graph, x, (images) => graph.op("Conv", [images, ...present(weight, bias)], window));
});

for (const [kernels, isDepthwise] of [
  [["Conv2D", "FusedConv2D"], false],
  [["DepthwiseConv2dNative", "FusedDepthwiseConv2D"], true],
] as const) {
  translate<tf.Conv2DAttrs & { activation?: string }>([...kernels], (call) => {
    const { graph, inputs, attrs } = call;
    const shape = inputs.filter.shape as [number, number, number, number];
    const { strides, dilations, pad, dimRoundingMode: rounding } = attrs;
    const info = tf.backend_util.computeConv2DInfo(
      oneImage(call),
      shape,
      strides,
      dilations ?? 1,
      pad,
      rounding,
      isDepthwise,
    );
    const filter = isDepthwise
      ? graph.op("Reshape", [inputs.filter.name, graph.ints([0, 0, 1, -1])])
      : inputs.filter.name;
    const window = {
      ...windowOf(info),
      dilations: [info.dilationHeight, info.dilationWidth],
      group: isDepthwise ? shape[2] : 1,
    };
    const operands = [graph.transpose(filter, [3, 2, 0, 1]), ...present(inputs.bias)];
    return activated(
      call,
      channelsFirst(graph, inputs.x, (images) => graph.op("Conv", [images, ...operands], window)),
    );
  });
}

for (const [kernel, op] of Object.entries({ MaxPool: "MaxPool", AvgPool: "AveragePool" })) {
  translate<tf.MaxPoolAttrs & { dataFormat?: string }>(kernel, (call) => {
    const { filterSize, strides, pad, dimRoundingMode } = call.attrs;
    const info = tf.backend_util.computePool2DInfo(oneImage(call), filterSize, strides, 1, pad, dimRoundingMode);
    return channelsFirst(call.graph, call.inputs.x, (images) => call.graph.op(op, [images], windowOf(info)));
  });
}

translate<{ eps: number; training: boolean; activation: string }>("BatchNorm", (call) => {
  const { graph, inputs, attrs } = call;
  const { x, weight, bias, mean, variance, residual } = inputs;
  if (attrs.training) call.refuse("the batch's own statistics");
  const normalized = channelsFirst(graph, x, (images) =>
    graph.op("BatchNormalization", [images, ...present(weight, bias, mean, variance)], {
      epsilon: { float: attrs.eps },
    }),
  );
  return activated(call, residual ? graph.op("Add", [normalized, residual.name]) : normalized);
});
