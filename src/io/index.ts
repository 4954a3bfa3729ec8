export { writeFileAtomic } from "./atomic.js";
export type { SafetensorsDtype, TensorInfo } from "./safetensors-header.js";
export { loadSafetensors, SafetensorsFile, saveSafetensors } from "./safetensors.js";
export { readTextChunks, readTextFile, readTextLines, type TextOptions } from "./text.js";
