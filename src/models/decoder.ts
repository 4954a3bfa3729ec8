/** What language models of every family have in common. */
import * as tf from "@tensorflow/tfjs";
import { headLoss } from "../nn/head-loss.js";
import { Linear, type Embedding, type Module } from "../nn/index.js";
import type { DecoderCache } from "./decoder-cache.js";
import { Backbone } from "./families/backbone.js";
import { maxLengthOf } from "./families/config.js";
import { defineHead, type Head, type ModelConfig } from "./families/family.js";
import type { ModelInputs } from "./families/inputs.js";
import { linear } from "./families/layers.js";

/** A `Linear` or an `Embedding`, or whatever a `convert` hook has put in its place. */
export interface Layer extends Module {
  forward(x: tf.Tensor): tf.Tensor;
}

/** The backbone of a language model. */
export abstract class Decoder<Config = ModelConfig> extends Backbone<Config> {
  /** Hidden states [batch, tokens, width]. With a cache, the ids continue what it holds. */
  abstract override forward(inputs: ModelInputs | tf.Tensor, cache?: DecoderCache): tf.Tensor;

  /** The embedding of the tokens, which the head may share. */
  abstract get tokenEmbedding(): Embedding;
}

export interface LanguageModel extends Module {
  readonly config: ModelConfig;
  /** The decoder, whatever the family calls its field. */
  model: Decoder<object>;
  lm_head: Layer;
}

/** The `causalLM` head of a decoder that is held in `field`. */
export function languageHead<Config extends { tie_word_embeddings: boolean; initializer_range: number }>(
  architecture: string,
  field: string,
  build: (config: Config) => Decoder<Config>,
): Head<Config> {
  return defineHead({
    architecture,
    build(config: Config) {
      const decoder = build(config);
      const { weight, embeddingDim: width, numEmbeddings: vocabulary } = decoder.tokenEmbedding;
      const head = config.tie_word_embeddings
        ? new Linear(width, vocabulary, { weight })
        : linear(width, vocabulary, config.initializer_range, false);
      return { [field]: decoder, lm_head: head };
    },
    forward: (layers, inputs) => layers.lm_head.forward(layers[field].forward(inputs as tf.Tensor)),
    shardRules: [{ match: "lm_head", style: "vocabulary" }],
  });
}

/** The most tokens that a model is meant to hold in its context. */
export const contextLengthOf = maxLengthOf;

/** The mean cross-entropy of `labels` after `ids`. Training and perplexity both come through here. */
export function nextTokenLoss(
  { model, lm_head: head }: LanguageModel,
  inputs: ModelInputs | tf.Tensor,
  labels: tf.Tensor,
): tf.Scalar {
  return tf.tidy(() => headLoss(head, model.forward(inputs), labels));
}
