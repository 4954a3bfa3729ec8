/** GPT-2. Its Conv1D layers are linear layers here, and their weights are transposed when they are read or saved. */
import * as tf from "@tensorflow/tfjs";
import { z } from "zod";
import { allowReplay, fused } from "../../backend/index.js";
import { Dropout, Embedding, LayerNorm, Module, type Linear } from "../../nn/index.js";
import type { DecoderCache, LayerCache } from "../decoder-cache.js";
import { Decoder, languageHead } from "../decoder.js";
import { runOrReplay } from "../token-replay.js";
import { checkHeads, depth, dropoutRate, epsilon, initializerRange, recordKeys, size } from "./config.js";
import type { Family } from "./family.js";
import { checkLength, decoderInputs, positionIds, type ModelInputs } from "./inputs.js";
import { activation, ACTIVATIONS, joinHeads, linear, splitHeads, throughBlocks } from "./layers.js";
import type { ActivationName } from "./layers.js";

const gpt2Config = z.strictObject({
  vocab_size: size("Number of token ids.").default(50257),
  n_embd: size("Width of the residual stream.").default(768),
  n_inner: size("Width inside each feed-forward block. By default, 4 × n_embd.").nullish(),
  n_layer: depth("Number of blocks.").default(12),
  n_head: size("Attention heads.").default(12),
  n_positions: size("Rows in the table of positions.").default(1024),
  activation_function: activation("gelu_new"),
  resid_pdrop: dropoutRate("Dropout on what a block adds.").default(0.1),
  embd_pdrop: dropoutRate("Dropout on the embeddings.").default(0.1),
  attn_pdrop: dropoutRate("Dropout on the attention weights.").default(0.1),
  layer_norm_epsilon: epsilon(1e-5),
  scale_attn_weights: z.boolean().default(true).describe("Divide the scores by the root of a head's width."),
  scale_attn_by_inverse_layer_idx: z.boolean().default(false).describe("Divide them by the block's number too."),
  tie_word_embeddings: z.boolean().default(true).describe("Share one matrix between the embedding and the head."),
  initializer_range: initializerRange,
  // Scores are always summed in float32, which is what reorder_and_upcast_attn asks for.
  ...recordKeys("n_ctx", "n_special", "predict_special_tokens", "reorder_and_upcast_attn", "summary_activation"),
  ...recordKeys("summary_first_dropout", "summary_proj_to_labels", "summary_type", "summary_use_proj"),
});
type Gpt2Config = z.output<typeof gpt2Config>;

/** What is added to the residual stream starts smaller in a deeper model. */
const residualProjection = (config: Gpt2Config, inputs: number) =>
  linear(inputs, config.n_embd, config.initializer_range / Math.sqrt(2 * config.n_layer));

class Attention extends Module {
  c_attn: Linear;
  c_proj: Linear;
  resid_dropout: Dropout;
  readonly headDim: number;
  readonly scale?: number;
  readonly dropoutRate: number;

  constructor(config: Gpt2Config, layer: number) {
    super();
    const { scale_attn_weights: byWidth, scale_attn_by_inverse_layer_idx: byDepth } = config;
    this.c_attn = linear(config.n_embd, 3 * config.n_embd, config.initializer_range);
    this.c_proj = residualProjection(config, config.n_embd);
    this.resid_dropout = new Dropout(config.resid_pdrop);
    this.headDim = config.n_embd / config.n_head;
    this.dropoutRate = config.attn_pdrop;
    if (byDepth || !byWidth) this.scale = (byWidth ? this.headDim ** -0.5 : 1) / (byDepth ? layer + 1 : 1);
  }

  forward(x: tf.Tensor, cache?: LayerCache, mask?: tf.Tensor): tf.Tensor {
    const [query, key, value] = tf.split(this.c_attn.forward(x), 3, 2).map((part) => splitHeads(part, this.headDim));
    const [keys, values] = cache ? [cache.keys.append(key), cache.values.append(value)] : [key, value];
    const dropout = this.training ? this.dropoutRate : 0;
    const options = { causal: true, length: cache?.keys.length, scale: this.scale, mask, dropout };
    return this.resid_dropout.forward(this.c_proj.forward(joinHeads(fused.attention(query, keys, values, options))));
  }
}

class FeedForward extends Module {
  c_fc: Linear;
  c_proj: Linear;
  dropout: Dropout;
  readonly activation: ActivationName;

  constructor(config: Gpt2Config) {
    super();
    const inner = config.n_inner ?? 4 * config.n_embd;
    this.c_fc = linear(config.n_embd, inner, config.initializer_range);
    this.c_proj = residualProjection(config, inner);
    this.dropout = new Dropout(config.resid_pdrop);
    this.activation = config.activation_function;
  }

  forward(x: tf.Tensor): tf.Tensor {
    return this.dropout.forward(this.c_proj.forward(ACTIVATIONS[this.activation](this.c_fc.forward(x))));
  }
}

const norm = (config: Gpt2Config) => new LayerNorm(config.n_embd, { eps: config.layer_norm_epsilon });

class Block extends Module {
  ln_1: LayerNorm;
  attn: Attention;
  ln_2: LayerNorm;
  mlp: FeedForward;

  constructor(config: Gpt2Config, layer: number) {
    super();
    this.ln_1 = norm(config);
    this.attn = new Attention(config, layer);
    this.ln_2 = norm(config);
    this.mlp = new FeedForward(config);
  }

  forward(x: tf.Tensor, cache?: LayerCache, mask?: tf.Tensor): tf.Tensor {
    const attended = tf.tidy(() => tf.add(x, this.attn.forward(this.ln_1.forward(x), cache, mask)));
    return tf.add(attended, this.mlp.forward(this.ln_2.forward(attended)));
  }
}

allowReplay(Block, Attention, FeedForward);

class Gpt2Model extends Decoder<Gpt2Config> {
  wte: Embedding;
  wpe: Embedding;
  drop: Dropout;
  h: Block[];
  ln_f: LayerNorm;

  constructor(config: Gpt2Config) {
    super(config);
    const { n_embd: width, initializer_range: deviation } = config;
    this.wte = new Embedding(config.vocab_size, width, { deviation });
    this.wpe = new Embedding(config.n_positions, width, { deviation });
    this.drop = new Dropout(config.embd_pdrop);
    this.h = Array.from({ length: config.n_layer }, (_, layer) => new Block(config, layer));
    this.ln_f = norm(config);
  }

  get tokenEmbedding(): Embedding {
    return this.wte;
  }

  forward(inputs: ModelInputs | tf.Tensor, cache?: DecoderCache): tf.Tensor {
    const { inputIds: ids, attentionMask: mask } = decoderInputs("GPT-2", inputs, cache !== undefined);
    const start = cache?.length ?? 0;
    checkLength("GPT-2", start + (ids.shape[1] as number), this.config.n_positions);
    return tf.tidy(() => {
      const embedded = this.drop.forward(tf.add(this.wte.forward(ids), this.wpe.forward(positionIds(ids, start))));
      const hidden = runOrReplay(embedded, {
        cache,
        owner: this,
        parts: { h: this.h },
        reads: () => [mask],
        run: (first) => throughBlocks(first, this.h, (block, x, at) => block.forward(x, cache?.layer(at), mask)),
      });
      return this.ln_f.forward(hidden);
    });
  }
}

const build = (config: Gpt2Config) => new Gpt2Model(config);

export const gpt2: Family<Gpt2Config> = {
  modelType: "gpt2",
  input: "text",
  config: gpt2Config,
  completeConfig(config, refuse) {
    checkHeads(config, "n_embd", "n_head", refuse);
    return config;
  },
  aliases: {
    hidden_size: "n_embd",
    max_position_embeddings: "n_positions",
    num_attention_heads: "n_head",
    num_hidden_layers: "n_layer",
  },
  // Left out, these would be 50256 in transformers, whatever the vocabulary.
  configToSave: (config) => ({ bos_token_id: null, eos_token_id: null, ...config }),
  maxLength: (config) => config.n_positions,
  backbone: { architecture: "GPT2Model", field: "transformer", build },
  heads: { causalLM: languageHead("GPT2LMHeadModel", "transformer", build) },
  weights: { ignored: /\.attn\.(bias|masked_bias)$/, transposed: /\.(c_attn|c_proj|c_fc)\.weight$/ },
  shardRules: ({ n_head: heads }) => [
    { match: "*.c_attn", style: "column", heads, parts: 3 },
    { match: "*.c_fc", style: "column" },
    { match: "*.c_proj", style: "row" },
    { match: "wte", style: "vocabulary" },
  ],
  tiny: { vocab_size: 256, n_embd: 32, n_inner: 64, n_layer: 2, n_head: 4, n_positions: 64 },
};
