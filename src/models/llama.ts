import { resolve } from "node:path";
import * as tf from "@tensorflow/tfjs";
import type { ShardRule } from "../distributed/planning/rules.js";
import { Module } from "../nn/index.js";
import { buildLayers, type LanguageModel, type LlamaDecoder } from "./decoder.js";
import { parseLlamaConfig, type LlamaConfig, type LlamaConfigInput } from "./llama-config.js";
import { llamaRules } from "./llama-shards.js";
import { randomParts, type Layer, type Parts } from "./parts.js";
import { loadWeights, type LoadOptions } from "./pretrained/load.js";
import { saveFolder, type SaveOptions } from "./pretrained/save.js";

/** A Llama, Mistral or Qwen2 language model. */
export class Llama extends Module implements LanguageModel {
  readonly config: LlamaConfig;
  model: LlamaDecoder;
  lm_head: Layer;
  #folder?: string;

  /** Makes fresh weights, from the keys of a Hugging Face config.json. */
  constructor(config: LlamaConfigInput);
  /** @internal */
  constructor(config: LlamaConfigInput, parts: Parts);
  constructor(config: LlamaConfigInput, parts?: Parts) {
    super();
    this.config = parseLlamaConfig(config);
    ({ model: this.model, lm_head: this.lm_head } = buildLayers(this.config, parts ?? randomParts(this.config)));
  }

  /** Loads a Hugging Face folder, one weight at a time. The model is in evaluation mode. */
  static async fromPretrained(folder: string, options?: LoadOptions): Promise<Llama> {
    const llama = loadWeights(folder, options, (config, parts) => new Llama(config, parts));
    llama.#folder = resolve(folder);
    return llama.eval();
  }

  /** Writes a folder that transformers loads, with the tokenizer of the folder that the model came from. */
  savePretrained(folder: string, options?: SaveOptions): void {
    saveFolder(this, folder, { folder: this.#folder }, options);
  }

  tensorParallelPlan(): ShardRule[] {
    return llamaRules(this.config);
  }

  /** Logits [batch, tokens, vocabulary] from int32 ids [batch, tokens]. */
  forward(ids: tf.Tensor): tf.Tensor {
    return tf.tidy(() => this.lm_head.forward(this.model.forward(ids)));
  }
}
