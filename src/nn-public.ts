// The public `nn` namespace. It sits above the layer list because it gathers modules from several layers.
export * from "./nn/index.js";
export { Fp8Linear } from "./precision/index.js";
