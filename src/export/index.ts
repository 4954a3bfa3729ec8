export { exportGguf, type GgufOptions } from "./gguf/index.js";
export { exportOnnx, type OnnxOptions } from "./onnx/index.js";
export { exportPeft } from "./peft.js";
