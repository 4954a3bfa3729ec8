import * as tf from "@tensorflow/tfjs";
import { words } from "../../support/words.js";
import type { ElementType, Handle } from "../addon.js";
import type { Storage } from "../formats.js";
import { codeOf, defineKernel, sizeOf, type Info, type Run } from "./kernel.js";
import { broadcastStrides, simplify } from "./strides.js";

export function unary(run: Run, op: string, x: Info, type?: ElementType, first = 0, second = 0): Info {
  const y = run.allocate(x.shape, type);
  run.addon.unary(codeOf(op), run.handle(x), run.handle(y), first, second);
  return y;
}

/** Allocates the result of broadcasting, and lists each input as a handle and its strides. */
function broadcast(run: Run, inputs: Info[], type?: ElementType) {
  const full = inputs.map(({ shape }) => shape).reduce((a, b) => tf.backend_util.assertAndGetBroadcastShape(a, b));
  const y = run.allocate(full, type);
  const { shape, strides } = simplify(
    full,
    inputs.map((input) => broadcastStrides(input.shape, full.length)),
  );
  return {
    y,
    shape,
    isEmpty: sizeOf(full) === 0,
    operands: inputs.flatMap((input, i) => [run.handle(input), strides[i]]),
  };
}

export function binary(run: Run, op: string, a: Info, b: Info, type?: ElementType): Info {
  if (tf.util.arraysEqual(a.shape, b.shape)) {
    const result = run.allocate(a.shape, type);
    run.addon.binary(codeOf(op), run.handle(result), [sizeOf(a.shape)], run.handle(a), [1], run.handle(b), [1]);
    return result;
  }
  const { y, shape, isEmpty, operands } = broadcast(run, [a, b], type);
  if (!isEmpty)
    run.addon.binary(codeOf(op), run.handle(y), shape, ...(operands as [Handle, number[], Handle, number[]]));
  return y;
}

const isFloat = (x: Info) => x.dtype === "float32";
const asFloats = (run: Run, x: Info) => (isFloat(x) ? x : run.copied(x, "float32"));

type UnaryAttrs = { alpha?: number; clipValueMin?: number; clipValueMax?: number } | undefined;

for (const op of words(`
  Abs Neg Square Sqrt Rsqrt Reciprocal Exp Expm1 Log Log1p Sin Cos Tan Erf Sigmoid Tanh Softplus
  Relu Relu6 LeakyRelu Elu Selu Floor Ceil Round Sign Step ClipByValue`)) {
  defineKernel<UnaryAttrs>(op, (run, { x }, attrs) =>
    isFloat(x) ? unary(run, op, x, undefined, attrs?.alpha ?? attrs?.clipValueMin, attrs?.clipValueMax) : undefined,
  );
}

for (const op of words("IsNan IsInf IsFinite LogicalNot")) defineKernel(op, (run, { x }) => unary(run, op, x, "bool"));

for (const op of words("Add Sub Multiply Maximum Minimum Mod")) {
  defineKernel(op, (run, { a, b }) => {
    if (a.dtype !== b.dtype || a.dtype === "bool") return undefined;
    return binary(run, op, a, b, isFloat(a) ? undefined : "int32");
  });
}

for (const op of words("RealDiv Pow SquaredDifference")) {
  defineKernel(op, (run, { a, b }) => (isFloat(a) ? binary(run, op, a, b) : undefined));
}

for (const op of words("Equal NotEqual Less LessEqual Greater GreaterEqual LogicalAnd LogicalOr FloorDiv")) {
  const type = op === "FloorDiv" ? "int32" : "bool";
  defineKernel(op, (run, { a, b }) => (a.dtype === b.dtype ? binary(run, op, a, b, type) : undefined));
}

defineKernel("Prelu", (run, { x, alpha }) => binary(run, "Prelu", asFloats(run, x), asFloats(run, alpha)));
defineKernel("EluGrad", (run, { dy, y }) => binary(run, "EluGrad", dy, y));
defineKernel("ReluGrad", (run, { dy, x }) => binary(run, "ReluGrad", dy, x));

defineKernel<object, Info[]>("AddN", (run, [first, ...rest]) => {
  if (!isFloat(first)) return undefined;
  return run.converted(
    rest.reduce((sum, x) => binary(run, "Add", sum, x, "float32"), first),
    run.precision,
  );
});

defineKernel("Select", (run, { condition, t, e }) => {
  if (!isFloat(t) || !isFloat(e) || !tf.util.arraysEqual(condition.shape, t.shape)) return undefined;
  const { y, shape, isEmpty, operands } = broadcast(run, [condition, t, e]);
  if (!isEmpty) run.addon.select(run.handle(y), shape, ...operands);
  return y;
});

defineKernel<tf.FusedBatchNormAttrs>("FusedBatchNorm", (run, { x, mean, variance, scale, offset }, attrs) => {
  const suits = (part?: Info) =>
    !part ||
    (isFloat(part) && part.shape.every((size, axis, { length }) => size === 1 || size === x.shape.at(axis - length)));
  if (![x, mean, variance, scale, offset].every(suits)) return undefined;
  const epsilon = run.filled([], attrs.varianceEpsilon ?? 0.001, "float32");
  const inverse = unary(run, "Rsqrt", binary(run, "Add", variance, epsilon, "float32"), "float32");
  const factor = scale ? binary(run, "Multiply", inverse, scale, "float32") : inverse;
  const { y, shape, isEmpty, operands } = broadcast(run, [x, mean, factor, offset ?? run.filled([], 0, "float32")]);
  if (!isEmpty) run.addon.scaleShift(run.handle(y), shape, ...operands);
  return y;
});

const isNumeric = (dtype: tf.DataType) => dtype === "float32" || dtype === "int32" || dtype === "bool";

defineKernel<tf.CastAttrs>("Cast", (run, { x }, { dtype }) => {
  if (dtype === x.dtype) return run.share(x);
  return isNumeric(dtype) ? run.copied(x, dtype) : undefined;
});

defineKernel<{ storage: Storage }>("ToStorage", (run, { x }, { storage }) => run.copied(x, storage));

defineKernel<tf.FillAttrs>("Fill", (run, _, { shape, value, dtype }) => {
  const type = dtype ?? tf.util.inferDtype(value);
  return isNumeric(type) ? run.filled(shape, Number(value), type) : undefined;
});

for (const [name, value] of [
  ["ZerosLike", 0],
  ["OnesLike", 1],
] as const) {
  defineKernel(name, (run, { x }) => run.filled(x.shape, value, isFloat(x) ? undefined : (x.dtype as ElementType)));
}

defineKernel<tf.OneHotAttrs>("OneHot", (run, { indices }, { depth, onValue, offValue, dtype }) => {
  if (onValue !== 1 || offValue !== 0 || !isNumeric(dtype)) return undefined;
  const classes = run.integers(Array.from({ length: depth }, (_, i) => i));
  return run.converted(binary(run, "Equal", run.share(indices, [...indices.shape, 1]), classes, "bool"), dtype);
});
