import * as tf from "@tensorflow/tfjs";
import { differentiable, isRecordingGradients } from "../../backend/engine-hook.js";
import { isHalf } from "../../backend/formats.js";
import { asMatrix, sumRows } from "../../backend/fused/gradients.js";
import { storageOf } from "../../backend/index.js";
import { precisionPolicy, type KernelPrecision } from "../../backend/kernel-precision.js";
import { UsageError } from "../../support/errors.js";
import { chooseKernel, kernelsOf } from "./ops.js";
import type { QuantizedTensor } from "./quantized-tensor.js";

/** The precision that autocast gives a linear layer here. */
export function linearPrecision(x: tf.Tensor): KernelPrecision {
  const policy = precisionPolicy.value;
  if (!policy) return "float32";
  const chosen = policy("Linear") ?? storageOf(x);
  return isHalf(chosen) ? chosen : "float32";
}

function inputGradient(weight: QuantizedTensor, dy: tf.Tensor): tf.Tensor {
  if (!kernelsOf(weight.type, "inputGradient")) return tf.matMul(dy, weight.dequantize());
  return chooseKernel(weight, "inputGradient")(weight, dy);
}

/** `x · weightᵀ + bias`. Gradients reach `x` and `bias`, straight through any rounding of `x`; nothing is saved for them. */
export function quantizedLinear(x: tf.Tensor, weight: QuantizedTensor, bias?: tf.Tensor): tf.Tensor {
  const { shape } = x;
  if (shape[shape.length - 1] !== weight.shape[1] || x.dtype !== "float32") {
    throw new UsageError(
      `A quantized linear layer expects ${weight.shape[1]} float32 features on the last axis, but its input is ${x.dtype} [${shape}].`,
    );
  }
  if (shape.length === 1) return tf.tidy(() => tf.reshape(quantizedLinear(asMatrix(x), weight, bias), [-1]));
  const kernel = chooseKernel(weight, "linear");
  const forward = () => kernel(weight, x, bias);
  if (!isRecordingGradients()) return tf.tidy(forward);
  return differentiable(bias ? { x, bias } : { x }, forward, (dy) => ({
    x: () => tf.reshape(inputGradient(weight, asMatrix(dy)), shape),
    bias: () => sumRows(dy),
  }));
}
