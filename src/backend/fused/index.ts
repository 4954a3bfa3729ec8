export { attention, type AttentionOptions } from "./attention.js";
export { batchNorm, type BatchNormOptions, type BatchNormTensors } from "./batch-norm.js";
export { conv2d, type Conv2dOptions } from "./convolution.js";
export { dropout } from "./dropout.js";
export { crossEntropy, embedding, gelu, layerNorm, linear, rmsNorm, rotary, swiGlu } from "./ops.js";
