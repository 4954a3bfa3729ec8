import * as tf from "@tensorflow/tfjs";
import { Module } from "../nn/index.js";
import { buildLayers, type LanguageModel, type LlamaDecoder } from "./decoder.js";
import { parseLlamaConfig, type LlamaConfig, type LlamaConfigInput } from "./llama-config.js";
import { randomParts, type Layer, type Parts } from "./parts.js";
import { loadWeights, type LoadOptions } from "./pretrained/load.js";

/** A Llama, Mistral or Qwen2 language model. */
export class Llama extends Module implements LanguageModel {
  readonly config: LlamaConfig;
  model: LlamaDecoder;
  lm_head: Layer;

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
    return loadWeights(folder, options, (config, parts) => new Llama(config, parts)).eval();
  }

  /** Logits [batch, tokens, vocabulary] from int32 ids [batch, tokens]. */
  forward(ids: tf.Tensor): tf.Tensor {
    return tf.tidy(() => this.lm_head.forward(this.model.forward(ids)));
  }
}
