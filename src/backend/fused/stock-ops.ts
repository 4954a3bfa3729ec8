/** A product with its bias and activation as one kernel. tfjs has these, but takes them apart again for training. */
import * as tf from "@tensorflow/tfjs";
import { differentiable, isRecordingHigherOrder, runKernel } from "../engine-hook.js";
import { isHalf } from "../formats.js";
import { isNative, storageOf } from "../storage.js";
import { asMatrix, gradientStorage, sumRows } from "./gradients.js";
import { product } from "./product.js";

export type FusedActivation = "linear" | "relu";

export interface ConvolutionGeometry {
  strides: number | [number, number];
  pad: tf.Conv2DAttrs["pad"];
  dilations?: number | [number, number];
}

/** The fused gradients have no gradients of their own. */
export const canFuse = () => isNative() && !isRecordingHigherOrder();

function unfused(y: tf.Tensor, bias: tf.Tensor | undefined, activation: FusedActivation): tf.Tensor {
  const shifted = bias ? tf.add(y, bias) : y;
  return activation === "relu" ? tf.relu(shifted) : shifted;
}

type Backward = (dy: tf.Tensor, x: tf.Tensor, weight: tf.Tensor) => { x(): tf.Tensor; weight(): tf.Tensor };

function withActivation(
  { x, weight, bias }: { x: tf.Tensor; weight: tf.Tensor; bias?: tf.Tensor },
  activation: FusedActivation,
  forward: () => tf.Tensor,
  backward: Backward,
): tf.Tensor {
  return differentiable(
    bias ? { x, weight, bias } : { x, weight },
    (save) => {
      const y = forward();
      save(activation === "relu" ? [x, weight, y] : [x, weight]);
      return y;
    },
    (dy, [savedX, savedWeight, y]) => {
      const gradient = y ? runKernel("ReluGrad", { dy, x: y }) : dy;
      return { ...backward(gradient, savedX, savedWeight), bias: () => sumRows(gradient) };
    },
  );
}

/** `activation(x · kernel + bias)` over the last axis, for a kernel shaped `[in, out]` and a bias shaped `[out]`. */
export function fusedDense(x: tf.Tensor, kernel: tf.Tensor, bias: tf.Tensor | undefined, activation: FusedActivation) {
  return tf.tidy(() => {
    const a = x.rank === 2 ? x : asMatrix(x);
    let storage = storageOf(x);
    const forward = () => {
      const y = runKernel("_FusedMatMul", { a, b: kernel, bias }, { activation });
      storage = storageOf(y);
      return y;
    };
    const backward: Backward = (dy, rows, weight) => {
      const precision = isHalf(storage) ? storage : "float32";
      return {
        x: () => product({ a: dy, b: weight }, { transposeB: true, precision, output: gradientStorage(rows) }),
        weight: () => product({ a: rows, b: dy }, { transposeA: true, precision, output: gradientStorage(weight) }),
      };
    };
    const y = canFuse()
      ? withActivation({ x: a, weight: kernel, bias }, activation, forward, backward)
      : unfused(tf.matMul(a, kernel), bias, activation);
    return x.rank === 2 ? y : tf.reshape(y, x.shape.with(-1, kernel.shape[1] as number));
  });
}

/** `activation(conv2d(x, filter) + bias)` for a batch of NHWC images and a bias shaped `[out]`. */
export function fusedConv2d(
  x: tf.Tensor,
  filter: tf.Tensor,
  bias: tf.Tensor | undefined,
  activation: FusedActivation,
  { strides, pad, dilations = 1 }: ConvolutionGeometry,
): tf.Tensor {
  if (!canFuse() || x.rank !== 4 || x.shape[3] !== filter.shape[2]) {
    const convolve = () => tf.conv2d(x as tf.Tensor4D, filter as tf.Tensor4D, strides, pad, "NHWC", dilations);
    return tf.tidy(() => unfused(convolve(), bias, activation));
  }
  const attrs = { strides, pad, dilations, dataFormat: "NHWC" };
  const forward = () => runKernel("FusedConv2D", { x, filter, bias }, { ...attrs, activation });
  return withActivation({ x, weight: filter, bias }, activation, forward, (dy, images, weight) => ({
    x: () => runKernel("Conv2DBackpropInput", { dy, filter: weight }, { ...attrs, inputShape: images.shape }),
    weight: () => runKernel("Conv2DBackpropFilter", { x: images, dy }, { ...attrs, filterShape: weight.shape }),
  }));
}

/** `min(relu(x), 6)`. Native only. */
export function relu6(x: tf.Tensor): tf.Tensor {
  const forward = (save: (tensors: tf.Tensor[]) => void) => {
    const y = tf.relu6(x);
    save([y]);
    return y;
  };
  return differentiable({ x }, forward, (dy, [y]) => ({ x: () => runKernel("Relu6Grad", { y, dy }) }));
}
