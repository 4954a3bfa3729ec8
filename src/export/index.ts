export { exportGguf, type GgufOptions } from "./gguf/index.js";
export { exportPeft } from "./peft.js";
