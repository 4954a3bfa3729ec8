/** The cross-entropy of a linear head, without ever holding the logits of all rows. */
import * as tf from "@tensorflow/tfjs";
import { carriesGradient, differentiable, runKernel } from "../engine-hook.js";
import { precisionPolicy, type KernelPrecision } from "../kernel-precision.js";
import { declareTraits } from "../kernel-traits.js";
import { toStorage } from "../storage.js";
import { asMatrix, gradientStorage } from "./gradients.js";
import { checkIndices, checkLinear } from "./ops.js";

declareTraits(["HeadLoss"], { exempt: true });

/** With fewer rows at a time, reading the weight again would cost more than a small share of the products. */
export const ROWS_AT_A_TIME = 512;

export type HeadInput = "x" | "weight" | "bias";

export interface HeadLossAttrs {
  precision: KernelPrecision;
  /** The kernel gives each row's loss, and then the gradients of these. */
  differentiated: HeadInput[];
}

/** The rows whose labels count, with those labels. The others need no logits at all. */
export function countedRows(
  x: tf.Tensor,
  labels: tf.Tensor,
  ignoreIndex: number,
): [rows: tf.Tensor, labels: tf.Tensor] {
  const all = labels.dataSync<"int32">();
  const counted = Int32Array.from(all.keys()).filter((row) => all[row] !== ignoreIndex);
  if (counted.length === all.length) return [asMatrix(x), tf.reshape(labels, [-1])];
  return [
    tf.gather(asMatrix(x), tf.tensor1d(counted, "int32")),
    tf.tensor1d(
      counted.map((row) => all[row]),
      "int32",
    ),
  ];
}

/**
 * `crossEntropy(linear(x, weight, bias), labels)` on the native engine, for labels that all count. The gradients are
 * made along with the loss, while each part of the logits is there.
 */
export function linearCrossEntropy(x: tf.Tensor, weight: tf.Tensor, bias: tf.Tensor | undefined, labels: tf.Tensor) {
  checkLinear(x, weight, bias);
  checkIndices("Label", labels, weight.shape[0]);
  const inputs: Record<string, tf.Tensor> = bias ? { x, weight, bias } : { x, weight };
  // Under `compile`, a tensor is computed, and gets its place on the tape, only when its data is asked for.
  for (const input of Object.values(inputs)) void input.dataId;
  const attrs: HeadLossAttrs = {
    precision: precisionPolicy.value?.("Linear") ?? "float32",
    differentiated: (Object.keys(inputs) as HeadInput[]).filter((name) => carriesGradient(inputs[name])),
  };
  const inFloat32 = <Result>(work: () => Result) => precisionPolicy.with(null, work);
  return differentiable(
    inputs,
    (save) => {
      const [losses, ...gradients] = runKernel<tf.Tensor[]>("HeadLoss", { ...inputs, labels }, attrs);
      save(gradients);
      return inFloat32(() => tf.mean(losses));
    },
    (dy, gradients) => {
      // A weight's gradient is large, and nearly always it is the loss itself that is differentiated.
      const isUnscaled = dy.dataSync()[0] === 1;
      const thunks = attrs.differentiated.map((name, i) => {
        const scaled = () => (isUnscaled ? gradients[i] : inFloat32(() => tf.mul(gradients[i], dy)));
        return [name, () => toStorage(scaled(), gradientStorage(inputs[name]))];
      });
      return Object.fromEntries(thunks);
    },
  ) as tf.Scalar;
}
