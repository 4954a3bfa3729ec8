export { CausalLM } from "./causal-lm.js";
export { CNNClassifier, MLPClassifier } from "./classifiers.js";
export type { LlamaConfig, LlamaConfigInput } from "./llama-config.js";
export { Llama } from "./llama.js";
export type { SamplingOptions } from "./sampling.js";
export type { LanguageModel } from "./decoder.js";
export { perplexity, type PerplexityOptions, type PerplexityResult } from "./perplexity.js";
export type { LoadOptions } from "./pretrained/load.js";
