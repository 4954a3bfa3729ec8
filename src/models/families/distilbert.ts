/** DistilBERT: BERT's blocks under other names, without token types or a pooler. */
import * as tf from "@tensorflow/tfjs";
import { z } from "zod";
import { Dropout, Embedding, LayerNorm, Module, type Linear } from "../../nn/index.js";
import { parameter } from "../../nn/variables.js";
import { Backbone } from "./backbone.js";
import { bert, bertConfig } from "./bert.js";
import { checkHeads, depth, dropoutRate, initializerRange, labelsOf, recordKeys, size } from "./config.js";
import { defineHead, type Family } from "./family.js";
import { checkLength, positionIds, textInputs, type ModelInputs } from "./inputs.js";
import { activation, ACTIVATIONS, firstToken, linear, selfAttention } from "./layers.js";
import { attentionBounds, encode, type EncoderOptions, type TextBounds } from "./packing.js";

const distilBertConfig = z.strictObject({
  vocab_size: size("Number of token ids.").default(30522),
  dim: size("Width of the hidden states.").default(768),
  hidden_dim: size("Width inside each feed-forward block.").default(3072),
  n_layers: depth("Number of blocks.").default(6),
  n_heads: size("Attention heads.").default(12),
  max_position_embeddings: size("Rows in the table of positions.").default(512),
  sinusoidal_pos_embds: z.boolean().default(false).describe("Start the table of positions from sines and cosines."),
  activation: activation("gelu"),
  dropout: dropoutRate("Dropout on the hidden states.").default(0.1),
  attention_dropout: dropoutRate("Dropout on the attention weights.").default(0.1),
  seq_classif_dropout: dropoutRate("Dropout in the head.").default(0.2),
  initializer_range: initializerRange,
  pad_token_id: bertConfig.shape.pad_token_id,
  ...recordKeys("qa_dropout", "tie_weights_"),
});
type DistilBertConfig = z.output<typeof distilBertConfig>;

const norm = ({ dim }: DistilBertConfig) => new LayerNorm(dim, { eps: 1e-12 });

function sinusoids(rows: number, width: number): tf.Variable {
  return parameter([rows, width], (index) => {
    const [position, column] = [Math.floor(index / width), index % width];
    const angle = position / 10000 ** ((column - (column % 2)) / width);
    return column % 2 === 0 ? Math.sin(angle) : Math.cos(angle);
  });
}

class Embeddings extends Module {
  word_embeddings: Embedding;
  position_embeddings: Embedding;
  LayerNorm: LayerNorm;
  dropout: Dropout;

  constructor(config: DistilBertConfig) {
    super();
    const { dim, max_position_embeddings: rows, initializer_range: deviation, pad_token_id: pad } = config;
    this.word_embeddings = new Embedding(config.vocab_size, dim, { deviation, paddingIdx: pad ?? undefined });
    const start = config.sinusoidal_pos_embds ? { weight: sinusoids(rows, dim) } : { deviation };
    this.position_embeddings = new Embedding(rows, dim, start);
    this.LayerNorm = norm(config);
    this.dropout = new Dropout(config.dropout);
  }

  forward(ids: tf.Tensor): tf.Tensor {
    return tf.tidy(() => {
      const sum = tf.add(this.word_embeddings.forward(ids), this.position_embeddings.forward(positionIds(ids)));
      return this.dropout.forward(this.LayerNorm.forward(sum));
    });
  }
}

class Block extends Module {
  attention: Record<"q_lin" | "k_lin" | "v_lin" | "out_lin", Linear>;
  sa_layer_norm: LayerNorm;
  ffn: { lin1: Linear; lin2: Linear; dropout: Dropout };
  output_layer_norm: LayerNorm;
  readonly #config: DistilBertConfig;

  constructor(config: DistilBertConfig) {
    super();
    const { dim, hidden_dim: inner, initializer_range: deviation } = config;
    const square = () => linear(dim, dim, deviation);
    this.#config = config;
    this.attention = { q_lin: square(), k_lin: square(), v_lin: square(), out_lin: square() };
    this.sa_layer_norm = norm(config);
    this.ffn = {
      lin1: linear(dim, inner, deviation),
      lin2: linear(inner, dim, deviation),
      dropout: new Dropout(config.dropout),
    };
    this.output_layer_norm = norm(config);
  }

  forward(x: tf.Tensor, bounds?: TextBounds): tf.Tensor {
    const { dim, n_heads: heads, attention_dropout: rate, activation } = this.#config;
    const { attention, ffn } = this;
    const attended = tf.tidy(() => {
      const projections = [attention.q_lin, attention.k_lin, attention.v_lin];
      const mixed = selfAttention(x, projections, dim / heads, {
        ...attentionBounds(bounds),
        dropout: this.training ? rate : 0,
      });
      return this.sa_layer_norm.forward(tf.add(attention.out_lin.forward(mixed), x));
    });
    const change = ffn.lin2.forward(ACTIVATIONS[activation](ffn.lin1.forward(attended)));
    return this.output_layer_norm.forward(tf.add(ffn.dropout.forward(change), attended));
  }
}

class DistilBertModel extends Backbone<DistilBertConfig> {
  embeddings: Embeddings;
  transformer: { layer: Block[] };

  constructor(config: DistilBertConfig) {
    super(config);
    this.embeddings = new Embeddings(config);
    this.transformer = { layer: Array.from({ length: config.n_layers }, () => new Block(config)) };
  }

  /** Token types are accepted, because BERT's tokenizer gives them. As in transformers, they change nothing. */
  forward(inputs: ModelInputs | tf.Tensor, { skipPadding = this.training }: EncoderOptions = {}): tf.Tensor {
    const { inputIds: ids, attentionMask: mask } = textInputs("DistilBERT", inputs);
    checkLength("DistilBERT", ids.shape[1] as number, this.config.max_position_embeddings);
    return tf.tidy(() => encode(this.embeddings.forward(ids), mask, this.transformer.layer, skipPadding));
  }
}

export const distilBert: Family<DistilBertConfig> = {
  modelType: "distilbert",
  input: "text",
  config: distilBertConfig,
  completeConfig(config, refuse) {
    checkHeads(config, "dim", "n_heads", refuse);
    return config;
  },
  aliases: { hidden_size: "dim", num_attention_heads: "n_heads", num_hidden_layers: "n_layers" },
  maxLength: (config) => config.max_position_embeddings,
  backbone: { architecture: "DistilBertModel", field: "distilbert", build: (config) => new DistilBertModel(config) },
  heads: {
    sequenceClassification: defineHead({
      architecture: "DistilBertForSequenceClassification",
      build: (config: DistilBertConfig) => ({
        distilbert: new DistilBertModel(config),
        pre_classifier: linear(config.dim, config.dim, config.initializer_range),
        classifier: linear(config.dim, labelsOf(config).length, config.initializer_range),
        dropout: new Dropout(config.seq_classif_dropout),
      }),
      forward({ distilbert, pre_classifier: hidden, classifier, dropout }, inputs) {
        const pooled = tf.relu(hidden.forward(firstToken(distilbert.forward(inputs, { skipPadding: true }))));
        return classifier.forward(dropout.forward(pooled));
      },
    }),
  },
  weights: bert.weights,
  shardRules: ({ n_heads: heads }) => [
    { match: ["*.q_lin", "*.k_lin", "*.v_lin"], style: "column", heads },
    { match: "*.lin1", style: "column" },
    { match: ["*.out_lin", "*.lin2"], style: "row" },
    { match: "embeddings.word_embeddings", style: "vocabulary" },
  ],
  tiny: { vocab_size: 256, dim: 32, hidden_dim: 64, n_layers: 2, n_heads: 4, max_position_embeddings: 64 },
};
