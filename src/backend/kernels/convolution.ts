/** Convolution of NHWC images, for filters in tfjs's layout and weights in PyTorch's. */
import * as tf from "@tensorflow/tfjs";
import { TYPE_CODES, type ElementType } from "../addon.js";
import type { ConvolutionAttrs } from "../fused/convolution.js";
import type { KernelPrecision } from "../kernel-precision.js";
import { elementTypeOf } from "../native-backend.js";
import { withEpilogue } from "./activation.js";
import { codeOf, defineKernel, sizeOf, type Info, type Run } from "./kernel.js";
import { copy, extract, transpose } from "./layout.js";
import { multiply } from "./matmul.js";
import { denseStrides } from "./strides.js";
import { defineConvolution, windowOf, type Geometry } from "./windows.js";

interface Convolution {
  g: Geometry;
  precision: KernelPrecision;
  /** How the result is stored. */
  output: ElementType;
  /** `[out, in, h, w]` as in PyTorch, rather than `[h, w, in, out]`. */
  isOutputMajor: boolean;
}

const reshaped = (x: Info, shape: number[]): Info => ({ dataId: x.dataId, dtype: x.dtype, shape });
const asPixels = (x: Info) => reshaped(x, [sizeOf(x.shape.slice(0, 3)), x.shape[3]]);

/** A window of one pixel, never over padding, makes a plain matrix product. */
const isPointwise = (g: Geometry) =>
  g.filterHeight * g.filterWidth === 1 &&
  g.padInfo.top === 0 &&
  g.padInfo.left === 0 &&
  (g.outHeight - 1) * g.strideHeight < g.inHeight &&
  (g.outWidth - 1) * g.strideWidth < g.inWidth;

const pointwiseMatrix = (filter: Info, { g, isOutputMajor }: Convolution) =>
  reshaped(filter, isOutputMajor ? [g.outChannels, g.inChannels] : [g.inChannels, g.outChannels]);

/** The pixels of images that are a stride apart, from a corner on. */
function lattice(images: Info, g: Geometry, [row, column] = [0, 0]) {
  const [image, down, across] = denseStrides(g.inShape);
  const strides = [image, down * g.strideHeight, across * g.strideWidth, 1];
  return { tensor: images, start: row * down + column * across, strides };
}

function sampledPixels(run: Run, x: Info, g: Geometry): Info {
  const shape = g.outShape.with(3, g.inChannels);
  return asPixels(sizeOf(shape) === sizeOf(x.shape) ? x : (extract(run, lattice(x, g), shape) as Info));
}

/** A filter with its outputs along the last axis, and the steps from one tap, and one input, to the next. */
function outputsLast(run: Run, filter: Info, { g, isOutputMajor }: Convolution) {
  const [taps, outputs] = [g.filterHeight * g.filterWidth, g.outChannels];
  if (!isOutputMajor) return { tensor: filter, tapStep: g.inChannels * outputs, inputStep: outputs };
  const tensor = transpose(run, reshaped(filter, [outputs, g.inChannels * taps]), [1, 0]) as Info;
  return { tensor, tapStep: outputs, inputStep: taps * outputs };
}

export function forward(run: Run, x: Info, filter: Info, c: Convolution, activation: number, bias?: Info): Info {
  const { g, precision, output, isOutputMajor } = c;
  if (isPointwise(g)) {
    const options = { transposeB: isOutputMajor, precision, output, activation, bias };
    return run.share(multiply(run, sampledPixels(run, x, g), pointwiseMatrix(filter, c), options), g.outShape);
  }
  const { tensor, tapStep, inputStep } = outputsLast(run, filter, c);
  const extent = [g.filterHeight * g.filterWidth, g.inChannels, g.outChannels];
  const byTap = isOutputMajor ? extract(run, { tensor, start: 0, strides: [tapStep, inputStep, 1] }, extent) : tensor;
  const y = run.allocate(g.outShape, output);
  const handles = [run.handle(x), run.handle(byTap), run.handle(y)] as const;
  run.addon.convolve(windowOf(g), ...handles, TYPE_CODES[precision], activation, run.handle(bias));
  return y;
}

/**
 * Along one axis, inputs that are a stride apart lie under the same taps. Their gradient is a convolution of dy with
 * those taps in reverse, so no work goes into the taps that miss them.
 */
function phasesOf(size: number, taps: number, stride: number, dilation: number, pad: number) {
  return Array.from({ length: Math.min(stride, size) }, (_, first) => {
    const covering = [...Array(taps).keys()].filter((tap) => (first + pad - tap * dilation) % stride === 0).reverse();
    const tapStep = covering.length > 1 ? covering[0] - covering[1] : 0;
    return {
      first,
      size: Math.ceil((size - first) / stride),
      taps: covering.length,
      lastTap: covering[0],
      tapStep,
      dilation: (tapStep * dilation) / stride || 1,
      pad: (covering[0] * dilation - first - pad) / stride,
    };
  });
}

export function inputGradient(run: Run, dy: Info, filter: Info, c: Convolution): Info {
  const { g, precision, output } = c;
  const place = (part: Info, dx: Info, corner?: [number, number]) =>
    copy(run, part.shape, { tensor: part, start: 0, strides: denseStrides(part.shape) }, lattice(dx, g, corner));
  if (isPointwise(g)) {
    const options = { transposeB: !c.isOutputMajor, precision, output };
    const pixels = multiply(run, asPixels(dy), pointwiseMatrix(filter, c), options);
    if (sizeOf(pixels.shape) === sizeOf(g.inShape)) return run.share(pixels, g.inShape);
    const dx = run.filled(g.inShape, 0, output);
    place(reshaped(pixels, g.outShape.with(3, g.inChannels)), dx);
    return dx;
  }
  const { tensor, tapStep, inputStep } = outputsLast(run, filter, c);
  const rows = phasesOf(g.inHeight, g.filterHeight, g.strideHeight, g.dilationHeight, g.padInfo.top);
  const columns = phasesOf(g.inWidth, g.filterWidth, g.strideWidth, g.dilationWidth, g.padInfo.left);
  const hasGaps = [...rows, ...columns].some(({ taps }) => taps === 0);
  const dx = hasGaps ? run.filled(g.inShape, 0, output) : run.allocate(g.inShape, output);
  for (const row of rows.filter(({ taps }) => taps > 0)) {
    for (const column of columns.filter(({ taps }) => taps > 0)) {
      const start = (row.lastTap * g.filterWidth + column.lastTap) * tapStep;
      const strides = [-row.tapStep * g.filterWidth * tapStep, -column.tapStep * tapStep, 1, inputStep];
      const flipped = extract(run, { tensor, start, strides }, [row.taps, column.taps, g.outChannels, g.inChannels]);
      const shape = [g.batchSize, row.size, column.size, g.inChannels];
      const part = sizeOf(shape) === sizeOf(g.inShape) ? dx : run.allocate(shape, output);
      const taps = [row.taps, column.taps, 1, 1, row.dilation, column.dilation, row.pad, column.pad];
      const window = [...g.outShape, ...shape.slice(1), ...taps];
      const handles = [run.handle(dy), run.handle(flipped), run.handle(part)] as const;
      run.addon.convolve(window, ...handles, TYPE_CODES[precision], codeOf("Identity"), 0);
      if (part !== dx) place(part, dx, [row.first, column.first]);
    }
  }
  return dx;
}

export function filterGradient(
  run: Run,
  x: Info,
  dy: Info,
  { g, precision, output, isOutputMajor }: Convolution,
): Info {
  const [taps, inputs, outputs] = [g.filterHeight * g.filterWidth, g.inChannels, g.outChannels];
  const shape = isOutputMajor ? [outputs, inputs, g.filterHeight, g.filterWidth] : g.filterShape;
  if (isPointwise(g)) {
    const operands = [sampledPixels(run, x, g), asPixels(dy)];
    const [a, b] = isOutputMajor ? operands.reverse() : operands;
    return run.share(multiply(run, a, b, { transposeA: true, precision, output }), shape);
  }
  const byTap = run.allocate([taps, inputs, outputs], output);
  run.addon.convolveFilterGradient(
    windowOf(g),
    run.handle(x),
    run.handle(byTap),
    run.handle(dy),
    TYPE_CODES[precision],
  );
  if (!isOutputMajor) return run.share(byTap, shape);
  // Two copies of long runs are quicker than one that scatters each window.
  return run.share(transpose(run, transpose(run, byTap, [1, 0, 2]) as Info, [2, 0, 1]) as Info, shape);
}

export const stock = ({ precision }: Run, g: Geometry) => ({ g, precision, output: precision, isOutputMajor: false });

for (const name of ["Conv2D", "FusedConv2D"]) {
  defineConvolution(name, false, (run, { x, filter, ...inputs }, g, attrs) =>
    withEpilogue(run, g.outChannels, { ...inputs, ...attrs }, (activation, bias) =>
      forward(run, x, filter, stock(run, g), activation, bias),
    ),
  );
}
defineConvolution("Conv2DBackpropInput", false, (run, { dy, filter }, g) =>
  inputGradient(run, dy, filter, stock(run, g)),
);
defineConvolution("Conv2DBackpropFilter", false, (run, { x, dy }, g) => filterGradient(run, x, dy, stock(run, g)));

type Attrs = ConvolutionAttrs & { precision: KernelPrecision };
type Shape4 = Geometry["inShape"];

function withWeight(x: Info, weight: Info, attrs: Attrs, output: ElementType): Convolution {
  const [outputs, inputs, height, width] = weight.shape;
  const pad = [0, ...attrs.padding, 0].map((size) => [size, size]) as tf.backend_util.ExplicitPadding;
  const filter: Shape4 = [height, width, inputs, outputs];
  const g = tf.backend_util.computeConv2DInfo(x.shape as Shape4, filter, attrs.stride, attrs.dilation, pad, "floor");
  return { g, precision: attrs.precision, output, isOutputMajor: true };
}

/** Gradients have a range that FP8 without a scale cannot hold. */
const gradientType = (x: Info) => (elementTypeOf(x).startsWith("float8") ? "float32" : elementTypeOf(x));

defineKernel<ConvolutionAttrs>("Convolution", (run, { x, weight, bias }, attrs) => {
  const { precision } = run;
  return forward(run, x, weight, withWeight(x, weight, { ...attrs, precision }, precision), codeOf("Identity"), bias);
});
defineKernel<Attrs>("ConvolutionInputGrad", (run, { x, weight, dy }, attrs) =>
  inputGradient(run, dy, weight, withWeight(x, weight, attrs, gradientType(x))),
);
defineKernel<Attrs>("ConvolutionWeightGrad", (run, { x, weight, dy }, attrs) =>
  filterGradient(run, x, dy, withWeight(x, weight, attrs, gradientType(weight))),
);
