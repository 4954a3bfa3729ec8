/** BERT, of which MiniLM and E5 are instances. */
import * as tf from "@tensorflow/tfjs";
import { z } from "zod";
import { Dropout, Embedding, LayerNorm, Module, type Linear } from "../../nn/index.js";
import { Backbone } from "./backbone.js";
import { checkHeads, depth, dropoutRate, epsilon, initializerRange, labelsOf, only, size } from "./config.js";
import { defineHead, type Family } from "./family.js";
import { checkLength, positionIds, textInputs, type ModelInputs } from "./inputs.js";
import { ActivatedDense, activation, firstToken, linear, measurePooler, selfAttention } from "./layers.js";
import { attentionBounds, encode, type EncoderOptions, type TextBounds } from "./packing.js";

export const bertConfig = z.strictObject({
  vocab_size: size("Number of token ids.").default(30522),
  hidden_size: size("Width of the hidden states.").default(768),
  intermediate_size: size("Width inside each feed-forward block.").default(3072),
  num_hidden_layers: depth("Number of blocks.").default(12),
  num_attention_heads: size("Attention heads.").default(12),
  max_position_embeddings: size("Rows in the table of positions.").default(512),
  type_vocab_size: size("Number of token types.").default(2),
  hidden_act: activation("gelu"),
  hidden_dropout_prob: dropoutRate("Dropout on the hidden states.").default(0.1),
  attention_probs_dropout_prob: dropoutRate("Dropout on the attention weights.").default(0.1),
  classifier_dropout: dropoutRate("Dropout in the head. By default, hidden_dropout_prob.").nullish(),
  layer_norm_eps: epsilon(1e-12),
  initializer_range: initializerRange,
  pad_token_id: z.int().nonnegative().nullable().default(0).describe("The padding token, whose row is not trained."),
  position_embedding_type: only("absolute"),
  is_decoder: only(false),
});
export type BertConfig = z.output<typeof bertConfig>;

export class BertEmbeddings extends Module {
  word_embeddings: Embedding;
  position_embeddings: Embedding;
  token_type_embeddings: Embedding;
  LayerNorm: LayerNorm;
  dropout: Dropout;

  constructor(config: BertConfig, paddingPosition?: number) {
    super();
    const table = (rows: number, paddingIdx?: number) =>
      new Embedding(rows, config.hidden_size, { deviation: config.initializer_range, paddingIdx });
    this.word_embeddings = table(config.vocab_size, config.pad_token_id ?? undefined);
    this.position_embeddings = table(config.max_position_embeddings, paddingPosition);
    this.token_type_embeddings = table(config.type_vocab_size);
    this.LayerNorm = new LayerNorm(config.hidden_size, { eps: config.layer_norm_eps });
    this.dropout = new Dropout(config.hidden_dropout_prob);
  }

  protected positions(ids: tf.Tensor): tf.Tensor {
    checkLength("BERT", ids.shape[1] as number, this.position_embeddings.numEmbeddings);
    return positionIds(ids);
  }

  forward(ids: tf.Tensor, types?: tf.Tensor): tf.Tensor {
    return tf.tidy(() => {
      const positions = this.position_embeddings.forward(this.positions(ids));
      const kinds = this.token_type_embeddings.forward(types ?? tf.tensor2d([0], [1, 1], "int32"));
      const sum = tf.add(tf.add(this.word_embeddings.forward(ids), kinds), positions);
      return this.dropout.forward(this.LayerNorm.forward(sum));
    });
  }
}

interface AttentionConfig {
  hidden_size: number;
  num_attention_heads: number;
  attention_probs_dropout_prob: number;
  initializer_range: number;
}

export class SelfAttention extends Module {
  query: Linear;
  key: Linear;
  value: Linear;
  readonly headDim: number;
  readonly dropoutRate: number;

  constructor(config: AttentionConfig, hasBias = true) {
    super();
    const projection = () => linear(config.hidden_size, config.hidden_size, config.initializer_range, hasBias);
    this.query = projection();
    this.key = projection();
    this.value = projection();
    this.headDim = config.hidden_size / config.num_attention_heads;
    this.dropoutRate = config.attention_probs_dropout_prob;
  }

  forward(x: tf.Tensor, bounds?: TextBounds): tf.Tensor {
    const dropout = this.training ? this.dropoutRate : 0;
    return selfAttention(x, [this.query, this.key, this.value], this.headDim, { ...attentionBounds(bounds), dropout });
  }
}

/** Projects back to the hidden width, adds the block's input, and normalizes. */
class Output extends Module {
  dense: Linear;
  LayerNorm: LayerNorm;
  dropout: Dropout;

  constructor(config: BertConfig, inputs: number) {
    super();
    this.dense = linear(inputs, config.hidden_size, config.initializer_range);
    this.LayerNorm = new LayerNorm(config.hidden_size, { eps: config.layer_norm_eps });
    this.dropout = new Dropout(config.hidden_dropout_prob);
  }

  forward(x: tf.Tensor, residual: tf.Tensor): tf.Tensor {
    return this.LayerNorm.forward(tf.add(this.dropout.forward(this.dense.forward(x)), residual));
  }
}

class BertLayer extends Module {
  attention: { self: SelfAttention; output: Output };
  intermediate: ActivatedDense;
  output: Output;

  constructor(config: BertConfig) {
    super();
    const { hidden_size: width, intermediate_size: inner } = config;
    this.attention = { self: new SelfAttention(config), output: new Output(config, width) };
    this.intermediate = new ActivatedDense(linear(width, inner, config.initializer_range), config.hidden_act);
    this.output = new Output(config, inner);
  }

  forward(x: tf.Tensor, bounds?: TextBounds): tf.Tensor {
    const attended = tf.tidy(() => this.attention.output.forward(this.attention.self.forward(x, bounds), x));
    return this.output.forward(this.intermediate.forward(attended), attended);
  }
}

export class BertModel extends Backbone<BertConfig> {
  embeddings: BertEmbeddings;
  encoder: { layer: BertLayer[] };
  pooler?: ActivatedDense;

  constructor(config: BertConfig, { embeddings = new BertEmbeddings(config), hasPooler = true } = {}) {
    super(config);
    const { hidden_size: width, initializer_range: deviation } = config;
    this.embeddings = embeddings;
    this.encoder = { layer: Array.from({ length: config.num_hidden_layers }, () => new BertLayer(config)) };
    if (hasPooler) this.pooler = new ActivatedDense(linear(width, width, deviation), "tanh");
  }

  forward(inputs: ModelInputs | tf.Tensor, { skipPadding = this.training }: EncoderOptions = {}): tf.Tensor {
    const { inputIds, attentionMask, tokenTypeIds } = textInputs(this.constructor.name, inputs);
    return tf.tidy(() => {
      const embedded = this.embeddings.forward(inputIds, tokenTypeIds);
      return measurePooler(this.pooler, encode(embedded, attentionMask, this.encoder.layer, skipPadding));
    });
  }
}

export function checkBertConfig(config: BertConfig, refuse: (problem: string) => never): BertConfig {
  const { pad_token_id: pad, vocab_size: vocabulary } = config;
  checkHeads(config, "hidden_size", "num_attention_heads", refuse);
  if ((pad ?? 0) >= vocabulary) refuse(`pad_token_id (${pad}) must be below vocab_size (${vocabulary}).`);
  return config;
}

export const bert: Family<BertConfig> = {
  modelType: "bert",
  input: "text",
  config: bertConfig,
  completeConfig: checkBertConfig,
  maxLength: (config) => config.max_position_embeddings,
  backbone: {
    architecture: "BertModel",
    field: "bert",
    build: (config) => new BertModel(config),
    optional: ["pooler"],
  },
  heads: {
    sequenceClassification: defineHead({
      architecture: "BertForSequenceClassification",
      build: (config: BertConfig) => ({
        bert: new BertModel(config),
        dropout: new Dropout(config.classifier_dropout ?? config.hidden_dropout_prob),
        classifier: linear(config.hidden_size, labelsOf(config).length, config.initializer_range),
      }),
      forward: ({ bert, dropout, classifier }, inputs) =>
        classifier.forward(
          dropout.forward(bert.pooler!.forward(firstToken(bert.forward(inputs, { skipPadding: true })))),
        ),
    }),
  },
  weights: {
    rename: (saved) =>
      saved.replace(/LayerNorm\.gamma$/, "LayerNorm.weight").replace(/LayerNorm\.beta$/, "LayerNorm.bias"),
    ignored: /embeddings\.(position_ids|token_type_ids)$/,
  },
  shardRules: ({ num_attention_heads: heads }) => [
    { match: ["*.self.query", "*.self.key", "*.self.value"], style: "column", heads },
    { match: "*.intermediate.dense", style: "column" },
    { match: "*.output.dense", style: "row" },
    { match: "embeddings.word_embeddings", style: "vocabulary" },
  ],
  tiny: {
    ...{ vocab_size: 256, hidden_size: 32, intermediate_size: 64, num_hidden_layers: 2, num_attention_heads: 4 },
    max_position_embeddings: 64,
  },
};
