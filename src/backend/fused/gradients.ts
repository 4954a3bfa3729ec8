/** The gradients of the native fused kernels. On other engines, tfjs differentiates the plain definitions. */
import * as tf from "@tensorflow/tfjs";
import type { GradientSoFar } from "../backward.js";
import { runKernel, type GradientThunks } from "../engine-hook.js";
import { precisionPolicy, type KernelPrecision } from "../kernel-precision.js";
import { declareTraits } from "../kernel-traits.js";
import { scatterAdd } from "../stock-gradients.js";
import { isHalf } from "../formats.js";
import { storageOf } from "../storage.js";
import { product } from "./product.js";

declareTraits(["AttentionGrad", "RmsNormGrad", "LayerNormGrad", "SwiGluGrad", "CrossEntropyGrad", "AddToRows"], {
  exempt: true,
});
declareTraits(["ConvolutionInputGrad", "ConvolutionWeightGrad"], { exempt: true });

function define(
  kernelName: string,
  inputsToSave: string[],
  gradient: (dy: tf.Tensor, saved: Record<string, tf.Tensor>, attrs: object) => GradientThunks,
) {
  const named = (saved: tf.Tensor[]) => Object.fromEntries(inputsToSave.map((name, i) => [name, saved[i]]));
  tf.registerGradient({
    kernelName,
    inputsToSave,
    gradFunc: (dy, saved, attrs) => gradient(dy as tf.Tensor, named(saved), attrs),
  });
}

/** One kernel that makes the gradients of all the saved inputs at once. */
function together(kernelName: string, dy: tf.Tensor, saved: Record<string, tf.Tensor>, attrs: object): GradientThunks {
  const gradients = runKernel<tf.Tensor[]>(kernelName, { ...saved, dy }, attrs);
  return Object.fromEntries(Object.keys(saved).map((name, i) => [name, () => gradients[i]]));
}

/** The backward pass runs under a policy that names the precision of the forward op. */
const forwardPrecision = (kernelName: string): KernelPrecision => precisionPolicy.value?.(kernelName) ?? "float32";

export const asMatrix = (x: tf.Tensor) =>
  tf.reshape(x, [tf.util.sizeFromShape(x.shape.slice(0, -1)), x.shape[x.rank - 1]]);

/** The float32 gradient of a bias. */
export const sumRows = (dy: tf.Tensor) => precisionPolicy.with(null, () => tf.sum(asMatrix(dy), 0));

/** Gradients have a range that FP8 without a scale cannot hold. */
export const gradientStorage = (x: tf.Tensor) => (isHalf(storageOf(x)) ? storageOf(x) : "float32");

define("Linear", ["x", "weight"], (dy, { x, weight }) => {
  const precision = forwardPrecision("Linear");
  const rows = asMatrix(dy);
  return {
    x: () => tf.reshape(product({ a: rows, b: weight }, { precision, output: gradientStorage(x) }), x.shape),
    weight: () =>
      product({ a: rows, b: asMatrix(x) }, { transposeA: true, precision, output: gradientStorage(weight) }),
    bias: () => sumRows(dy),
  };
});

export const attentionGradients = (dy: tf.Tensor, saved: Record<string, tf.Tensor>, attrs: object) =>
  together("AttentionGrad", dy, saved, { ...attrs, precision: forwardPrecision("Attention") });

define("Attention", ["q", "k", "v"], attentionGradients);
define("Convolution", ["x", "weight"], (dy, saved, attrs) => {
  const settings = { ...attrs, precision: forwardPrecision("Convolution") };
  return {
    x: () => runKernel("ConvolutionInputGrad", { ...saved, dy }, settings),
    weight: () => runKernel("ConvolutionWeightGrad", { ...saved, dy }, settings),
    bias: () => sumRows(dy),
  };
});
define("RmsNorm", ["x", "weight"], (dy, saved, attrs) => together("RmsNormGrad", dy, saved, attrs));
define("LayerNorm", ["x", "weight"], (dy, saved, attrs) => ({
  ...together("LayerNormGrad", dy, saved, attrs),
  bias: () => sumRows(dy),
}));
define("SwiGlu", ["gate", "up"], (dy, saved) => together("SwiGluGrad", dy, saved, {}));
define("Rotary", ["cos", "sin"], (dy, saved, attrs: { inverse?: boolean }) => ({
  x: () => runKernel("Rotary", { x: dy, ...saved }, { inverse: !attrs.inverse }),
  // The angles are constants, but activation recompute asks for the gradient of every tensor that a block has read.
  cos: () => tf.zerosLike(saved.cos),
  sin: () => tf.zerosLike(saved.sin),
}));
define("Gelu", ["x"], (dy, saved, attrs) => ({ x: () => runKernel("GeluGrad", { ...saved, dy }, attrs) }));
define("Embedding", ["weight", "ids"], (dy, { weight, ids }) => ({
  // A table that is tied to the head has a gradient already, and only the rows that were read add to it.
  weight: (sum: GradientSoFar = {}) => {
    const table = sum.total;
    if (!table || storageOf(table) !== "float32") return scatterAdd(dy, ids, weight.shape, 0);
    delete sum.total;
    return runKernel("AddToRows", { table, x: dy, indices: ids });
  },
}));
define("CrossEntropy", ["logits", "labels"], (dy, saved, attrs) => ({
  logits: () => runKernel("CrossEntropyGrad", { ...saved, dy }, attrs),
}));
