/** What an op will return, worked out without running it. */
import * as tf from "@tensorflow/tfjs";
import { isHalf, type Storage } from "../../backend/formats.js";
import { precisionPolicy } from "../../backend/kernel-precision.js";
import { traitsOf } from "../../backend/kernel-traits.js";
import { runOp, type Attrs, type OpCall } from "../intercept.js";

export interface Layout {
  shape: number[];
  dtype: tf.DataType;
}

/** Returns nothing, or throws, for inputs that are best left to the kernel and its own error message. */
type Inference = (inputs: tf.Tensor[], attrs: Attrs) => Layout | undefined;

const { assertAndGetBroadcastShape: broadcast, computeConv2DInfo } = tf.backend_util;

const onFloats =
  (shapeOf: (shapes: number[][], attrs: Attrs) => number[] | undefined): Inference =>
  (inputs, attrs) => {
    if (inputs.some(({ dtype }) => dtype !== "float32")) return undefined;
    const shape = shapeOf(
      inputs.map((input) => input.shape),
      attrs,
    );
    return shape && { shape, dtype: "float32" };
  };

const moving =
  (shapeOf: (x: tf.Tensor, attrs: Attrs) => number[]): Inference =>
  ([x], attrs) => ({ shape: shapeOf(x, attrs), dtype: x.dtype });

const elementwise = onFloats((shapes) => shapes.reduce(broadcast));

const reduction = onFloats(([shape], { axis, keepDims }) => {
  const axes = tf.util.parseAxisParam(axis as number[], shape);
  return shape.flatMap((size, i) => (!axes.includes(i) ? [size] : keepDims ? [1] : []));
});

const matMul = onFloats(([a, b], { transposeA, transposeB }) => {
  const [m, k] = transposeA ? a.slice(-2).reverse() : a.slice(-2);
  const [depth, n] = transposeB ? b.slice(-2).reverse() : b.slice(-2);
  return a.length > 1 && b.length > 1 && k === depth ? [...broadcast(a.slice(0, -2), b.slice(0, -2)), m, n] : undefined;
});

type Four = [number, number, number, number];

const conv2d = onFloats(([x, filter], attrs) => {
  const { strides, dilations, pad, dataFormat, dimRoundingMode } = attrs as unknown as tf.Conv2DAttrs;
  if (dataFormat !== "NHWC" || dimRoundingMode) return undefined;
  return computeConv2DInfo(x as Four, filter as Four, strides, dilations, pad).outShape;
});

const ELEMENTWISE = "Add Sub Multiply RealDiv Pow SquaredDifference Neg Square Sqrt Rsqrt Erf Tanh Log Relu";

const INFERENCES = new Map<string, Inference>([
  ...[...ELEMENTWISE.split(" "), "Softmax", "LogSoftmax"].map((target) => [target, elementwise] as const),
  ["Sum", reduction],
  ["Mean", reduction],
  ["BatchMatMul", matMul],
  ["Conv2D", conv2d],
  ["Identity", moving((x) => x.shape)],
  ["Reshape", moving((x, { shape }) => tf.util.inferFromImplicitShape(shape as number[], x.size))],
  ["Transpose", moving((x, { perm }) => (perm as number[]).map((axis) => x.shape[axis]))],
  ["Tile", moving((x, { reps }) => x.shape.map((size, axis) => size * (reps as number[])[axis]))],
  [
    "ExpandDims",
    moving(({ shape, rank }, { dim }) => shape.toSpliced(Number(dim) + (Number(dim) < 0 ? rank + 1 : 0), 0, 1)),
  ],
  ["Cast", ([x], { dtype }) => (dtype === "float32" ? { shape: x.shape, dtype } : undefined)],
  ["OneHot", ([ids], { depth, dtype }) => ({ shape: [...ids.shape, depth as number], dtype: dtype as tf.DataType })],
  ["Select", ([, t, e]) => elementwise([t, e], {})],
  ["SoftmaxCrossEntropy", ([, logits]) => ({ shape: logits.shape.slice(0, -1), dtype: "float32" })],
]);

const MAX_PROBES = 4096;
const probed = new Map<string, Layout>();

/** An op that only a user's pattern has is run once on zeros for each set of shapes. */
function probe(op: OpCall): Layout | undefined {
  const key = JSON.stringify([op.target, op.keys, op.attrs, op.inputs.map(({ shape, dtype }) => [shape, dtype])]);
  if (probed.size >= MAX_PROBES) probed.clear();
  if (!probed.has(key)) {
    tf.tidy(() => {
      const zeros = op.inputs.map(({ shape, dtype }) => tf.zeros(shape, dtype));
      const y = runOp(op, zeros);
      if (!Array.isArray(y)) probed.set(key, { shape: y.shape, dtype: y.dtype });
    });
  }
  return probed.get(key);
}

export const isInferable = (target: string): boolean => INFERENCES.has(target);

const isPlain = ({ dtype }: Layout) => dtype !== "string" && dtype !== "complex64";

export function inferLayout(op: OpCall): Layout | undefined {
  if (op.inputs.some((input) => input.isDisposed || input.size === 0 || !isPlain(input))) return undefined;
  try {
    const layout = (INFERENCES.get(op.target) ?? (() => probe(op)))(op.inputs, op.attrs);
    const isSound = layout?.shape.every((size) => Number.isInteger(size) && size > 0) && isPlain(layout);
    return isSound ? layout : undefined;
  } catch {
    return undefined; // The op runs at once instead, and throws where the user called it.
  }
}

/** The storage that autocast gives an op's result here. It only chooses the precision of a fused kernel. */
export function inferStorage(target: string, inputs: (Layout & { storage: Storage })[]): Storage {
  const { exempt, layout, float32Result } = traitsOf(target);
  const policy = precisionPolicy.value;
  if (exempt) return inputs[0]?.storage ?? "float32";
  const listed = float32Result ? "float32" : policy?.(target);
  if (listed || !(policy || layout)) return listed ?? "float32";
  const floats = inputs.filter(({ dtype }) => dtype === "float32");
  const deciding = floats.some(({ shape }) => shape.length > 0)
    ? floats.filter(({ shape }) => shape.length > 0)
    : floats;
  const first = deciding[0]?.storage ?? "float32";
  return deciding.every(({ storage }) => storage === first) && (layout || isHalf(first)) ? first : "float32";
}
