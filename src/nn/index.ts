export { Dropout, Embedding, Flatten, GELU, LayerNorm, Linear, ReLU, RMSNorm, type LinearOptions } from "./layers.js";
export type { EmbeddingOptions } from "./layers.js";
export type { LoadResult } from "./load-state.js";
export { Module } from "./module.js";
export type { Patterns } from "./names.js";
export { Sequential, type Stage } from "./sequential.js";
export { KVCache, ScaledDotProductAttention, TokenBuffer, type AttentionOptions } from "./attention.js";
export { Matmul, Softmax } from "./operations.js";
