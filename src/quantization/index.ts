export {
  Float8DynamicActivationFloat8WeightConfig,
  Float8WeightOnlyConfig,
  type QuantizationConfig,
} from "./tensors/configs.js";
export { Float8Tensor, type Float8Activations, type Float8Options } from "./tensors/float8-tensor.js";
export { KernelPreference, type QuantizedOps } from "./tensors/ops.js";
export { quantize, quantize_, type LayerFilter } from "./tensors/quantize.js";
export { QuantizedLinear } from "./tensors/quantized-linear.js";
export { QuantizedTensor, type QuantizedTensorType } from "./tensors/quantized-tensor.js";
export { registerQuantizedTensor } from "./tensors/registry.js";
export { conformanceSuite, type ConformanceCheck } from "./tensors/conformance.js";
export { loadQuantized, saveQuantized } from "./tensors/files.js";
export { addLora, mergeLora, type LoraOptions } from "./lora/adapters.js";
export * from "./inc/index.js";
