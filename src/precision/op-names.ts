/** Translates the op names of PyTorch and of TensorFlow.js into what autocast can act on. */
import * as tf from "@tensorflow/tfjs";
import { gaudiProfile } from "./devices.js";

/**
 * tfjs ops that run several kernels, with the kernel that makes the result. Their insides are always float32:
 * a dropout mask or a variance would be wrong otherwise, not just rounded.
 */
export const COMPOSITE_OPS: Record<string, string> = {
  dropout: "Multiply",
  logSoftmax: "Sub",
  logSumExp: "Add",
  moments: "Mean",
  norm: "Sqrt",
  absoluteDifference: "RealDiv",
  cosineDistance: "RealDiv",
  hingeLoss: "RealDiv",
  huberLoss: "RealDiv",
  logLoss: "RealDiv",
  meanSquaredError: "RealDiv",
  sigmoidCrossEntropy: "RealDiv",
  softmaxCrossEntropy: "RealDiv",
};

const FUSED_KERNELS = [
  "Linear",
  "Attention",
  "RmsNorm",
  "LayerNorm",
  "Rotary",
  "SwiGlu",
  "Gelu",
  "Embedding",
  "CrossEntropy",
];

/** Each line gives names, then the kernels and composite ops that they stand for. */
const ALIASES = `
  linear addmm dense: Linear _FusedMatMul
  matmul: BatchMatMul _FusedMatMul
  mm bmm mv dot addbmm baddbmm: BatchMatMul
  conv1d conv2d: Convolution Conv2D FusedConv2D DepthwiseConv2dNative FusedDepthwiseConv2D
  depthwiseConv2d: DepthwiseConv2dNative FusedDepthwiseConv2D
  conv_transpose1d conv_transpose2d conv2dTranspose: Conv2DBackpropInput
  conv_transpose3d conv3dTranspose: Conv3DBackpropInputV2
  batch_norm batchNorm: BatchNorm FusedBatchNorm
  layer_norm: LayerNorm RmsNorm
  rms_norm: RmsNorm
  scaled_dot_product_attention: Attention
  dropout feature_dropout: dropout Dropout
  leaky_relu: LeakyRelu
  log_softmax: logSoftmax
  max_pool2d: MaxPool
  avg_pool2d: AvgPool
  silu: SwiGlu
  iadd: Add
  mul: Multiply
  div divide true_divide truediv: RealDiv
  cat: Concat
  stack: Pack
  gather: GatherV2
  where: Select
  clamp: ClipByValue
  pad: PadV2
  split: SplitV
  cross_entropy_loss nll_loss: CrossEntropy softmaxCrossEntropy
  binary_cross_entropy: logLoss
  binary_cross_entropy_with_logits: sigmoidCrossEntropy
  mse_loss: meanSquaredError
  l1_loss: absoluteDifference
  huber_loss smooth_l1_loss: huberLoss
  hinge_embedding_loss: hingeLoss
  cosine_embedding_loss cosine_similarity: cosineDistance`;

let known: Map<string, string[]> | undefined;

/** Lower-case names with their targets. A PyTorch op that has no counterpart in tfjs has none. */
export function knownOps(): Map<string, string[]> {
  if (known) return known;
  const { lower, float32 } = gaudiProfile("gaudi2").opLists;
  const kernels = tf.getKernelsForBackend("cpu").map((kernel) => kernel.kernelName);
  known = new Map([...lower, ...float32, "addcmul"].map((name) => [name, []]));
  for (const target of [...kernels, ...FUSED_KERNELS, ...Object.keys(COMPOSITE_OPS)])
    known.set(target.toLowerCase(), [target]);
  for (const line of ALIASES.trim().split("\n")) {
    const [names, targets] = line.split(":").map((side) => side.trim().split(" "));
    for (const name of names) known.set(name.toLowerCase(), targets);
  }
  return known;
}
