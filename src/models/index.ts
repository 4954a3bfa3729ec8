export { CausalLM } from "./causal-lm.js";
export { CNNClassifier, MLPClassifier } from "./classifiers.js";
export type { LlamaConfig, LlamaConfigInput } from "./llama-config.js";
export { Llama } from "./llama.js";
export type { SamplingOptions } from "./sampling.js";
