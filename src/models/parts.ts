import { totalmem } from "node:os";
import type * as tf from "@tensorflow/tfjs";
import { Embedding, Linear, RMSNorm, type Module } from "../nn/index.js";
import { constantParameter, normalParameter } from "../nn/variables.js";
import { UsageError } from "../support/errors.js";
import type { LlamaConfig } from "./llama-config.js";

/** A `Linear` or an `Embedding`, or whatever quantization or sharding has put in its place. */
export interface Layer extends Module {
  forward(x: tf.Tensor): tf.Tensor;
}

/** Makes each layer that has weights, given its path. So a loaded model never holds random ones. */
export interface Parts {
  embedding(path: string): Layer;
  linear(path: string, inputs: number, outputs: number, hasBias: boolean): Layer;
  /** A head around the weight that `embedding` made. */
  tiedHead(path: string): Layer;
  norm(path: string): RMSNorm;
}

export function paddingIndexOf({ pad_token_id: pad, vocab_size: vocabulary }: LlamaConfig): number | undefined {
  return typeof pad === "number" ? (pad + vocabulary) % vocabulary : undefined;
}

export function checkFitsInMemory(owner: string, config: LlamaConfig, bytesPerWeight: number, fix: string): void {
  const attention = 2 * config.head_dim * (config.num_attention_heads + config.num_key_value_heads);
  const blocks = config.num_hidden_layers * (attention + 3 * config.intermediate_size);
  const rows = blocks + config.vocab_size * (config.tie_word_embeddings ? 1 : 2);
  const bytes = bytesPerWeight * config.hidden_size * rows;
  if (bytes <= totalmem()) return;
  const [needed, present] = [bytes, totalmem()].map((count) => (count / 2 ** 30).toFixed(1));
  throw new UsageError(`${owner}: the weights alone take ${needed} GiB, and this machine has ${present} GiB. ${fix}`);
}

export function randomParts(config: LlamaConfig): Parts {
  checkFitsInMemory("Llama config", config, 4, "Use smaller sizes.");
  const { vocab_size: vocabulary, hidden_size: width, initializer_range: deviation } = config;
  let embedding: Embedding;
  return {
    embedding: () => (embedding = new Embedding(vocabulary, width, { deviation, paddingIdx: paddingIndexOf(config) })),
    linear: (_path, inputs, outputs, hasBias) =>
      new Linear(inputs, outputs, {
        weight: normalParameter([outputs, inputs], deviation),
        bias: hasBias && constantParameter([outputs], 0),
      }),
    tiedHead: () => new Linear(width, vocabulary, { weight: embedding.weight }),
    norm: () => new RMSNorm(width, { eps: config.rms_norm_eps }),
  };
}
