import * as tf from "@tensorflow/tfjs";
import { differentiable } from "../../backend/engine-hook.js";
import { isHalf } from "../../backend/formats.js";
import { asMatrix, gradientStorage, sumRows } from "../../backend/fused/gradients.js";
import { product } from "../../backend/fused/product.js";
import { fusedConv2d, fusedDense } from "../../backend/fused/stock-ops.js";
import { fused } from "../../backend/index.js";
import { precisionPolicy, type KernelPrecision } from "../../backend/kernel-precision.js";
import type { Fusion, Rule } from "../lazy/evaluate.js";
import type { PendingOp, Value } from "../lazy/value.js";
import { addends, asVector, beforeReshapes, inputsOf, isRow, withShape } from "./algebra.js";

type Activation = "linear" | "relu";

/** Under autocast, a float32 bias added to a 16-bit product gives float32. So does this, in one kernel. */
function widened(x: tf.Tensor, weight: tf.Tensor, bias: tf.Tensor, transposeB: boolean, precision: KernelPrecision) {
  const forward = (save: (tensors: tf.Tensor[]) => void) => {
    save([x, weight]);
    return product({ a: x, b: weight, bias }, { transposeB, precision, output: "float32" });
  };
  const backward = (dy: tf.Tensor, [a, b]: tf.Tensor[]) => ({
    x: () => product({ a: dy, b }, { transposeB: !transposeB, precision, output: gradientStorage(a) }),
    weight: () =>
      product(transposeB ? { a: dy, b: a } : { a, b: dy }, { transposeA: true, precision, output: gradientStorage(b) }),
    bias: () => sumRows(dy),
  });
  return differentiable({ x, weight, bias }, forward, backward);
}

function matMulFusion(
  root: Value,
  multiplied: Value,
  bias: Value | undefined,
  activation: Activation,
): Fusion | undefined {
  const op = multiplied.op as PendingOp;
  const [x, weight] = op.inputs;
  const transposeB = Boolean(op.attrs.transposeB);
  if (op.attrs.transposeA || weight.shape.length !== 2 || (transposeB && !bias)) return undefined;
  const run: Fusion["run"] = (dataOf, precision, output) => {
    const [rows, matrix, offsets] = [asMatrix(dataOf(x)), dataOf(weight), bias && asVector(dataOf(bias))];
    const isWidened = offsets !== undefined && precision !== output;
    if (!isWidened && !transposeB) return withShape(fusedDense(rows, matrix, offsets, activation), root.shape);
    return precisionPolicy.with(isWidened ? null : precisionPolicy.value, () => {
      const y = isWidened ? widened(rows, matrix, offsets, transposeB, precision) : fused.linear(rows, matrix, offsets);
      return withShape(activation === "relu" ? tf.relu(y) : y, root.shape);
    });
  };
  return {
    name: "dense",
    inputs: [x, weight, bias],
    widens: bias !== undefined,
    narrows: isHalf(multiplied.storage),
    run,
  };
}

function convolutionFusion(root: Value, op: PendingOp, bias: Value | undefined, activation: Activation): Fusion {
  const [x, filter] = op.inputs;
  const { strides, pad, dilations } = op.attrs as unknown as tf.Conv2DAttrs;
  const run: Fusion["run"] = (dataOf) => {
    const offsets = bias && asVector(dataOf(bias));
    const y = fusedConv2d(dataOf(x), dataOf(filter), offsets, activation, { strides, pad, dilations });
    return withShape(y, root.shape);
  };
  return { name: "conv2d", inputs: [x, filter, bias], run };
}

function fuse(root: Value, value: Value, bias: Value | undefined, activation: Activation): Fusion | undefined {
  const multiplied = beforeReshapes(value);
  const { op, shape, size } = multiplied;
  const width = shape[shape.length - 1];
  if (size !== root.size || (bias && !(isRow(bias, width) && value.shape.at(-1) === width))) return undefined;
  if (op?.target === "BatchMatMul") return matMulFusion(root, multiplied, bias, activation);
  return op?.target === "Conv2D" ? convolutionFusion(root, op, bias, activation) : undefined;
}

/** A product or a convolution with a bias, a ReLU or both, and any reshapes between them. */
export const dense: Rule = (root) => {
  const [rectified] = inputsOf(root, "Relu");
  for (const [value, bias] of addends(rectified ? beforeReshapes(rectified) : root)) {
    const fusion = fuse(root, value, bias, rectified ? "relu" : "linear");
    if (fusion) return fusion;
  }
  return rectified && fuse(root, rectified, undefined, "relu");
};
