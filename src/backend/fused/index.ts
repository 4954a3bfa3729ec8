export { attention, crossEntropy, embedding, gelu, layerNorm, linear, rmsNorm, rotary, swiGlu } from "./ops.js";
