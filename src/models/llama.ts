// Field names are those of transformers' LlamaForCausalLM, which makes the parameter names the same too.
import * as tf from "@tensorflow/tfjs";
import { fused } from "../backend/index.js";
import { Embedding, Linear, Module, RMSNorm } from "../nn/index.js";
import { constantParameter, normalParameter } from "../nn/variables.js";
import { UsageError, warnOnce } from "../support/errors.js";
import { parseLlamaConfig, type LlamaConfig, type LlamaConfigInput } from "./llama-config.js";
import { RotaryEmbedding } from "./rotary.js";

function projection(config: LlamaConfig, inputs: number, outputs: number, hasBias: boolean): Linear {
  const weight = normalParameter([outputs, inputs], config.initializer_range);
  return new Linear(inputs, outputs, { weight, bias: hasBias && constantParameter([outputs], 0) });
}

class Attention extends Module {
  q_proj: Linear;
  k_proj: Linear;
  v_proj: Linear;
  o_proj: Linear;
  readonly #headDim: number;

  constructor(config: LlamaConfig) {
    super();
    const { hidden_size: width, head_dim: headDim, attention_bias: hasBias } = config;
    this.#headDim = headDim;
    this.q_proj = projection(config, width, config.num_attention_heads * headDim, hasBias);
    this.k_proj = projection(config, width, config.num_key_value_heads * headDim, hasBias);
    this.v_proj = projection(config, width, config.num_key_value_heads * headDim, hasBias);
    this.o_proj = projection(config, config.num_attention_heads * headDim, width, hasBias);
  }

  forward(x: tf.Tensor, rotary: RotaryEmbedding): tf.Tensor {
    const [batch, tokens] = x.shape;
    const heads = (layer: Linear) => tf.reshape(layer.forward(x), [batch, tokens, -1, this.#headDim]);
    const query = rotary.forward(heads(this.q_proj));
    const key = rotary.forward(heads(this.k_proj));
    const mixed = fused.attention(query, key, heads(this.v_proj), { causal: true });
    return this.o_proj.forward(tf.reshape(mixed, [batch, tokens, -1]));
  }
}

class FeedForward extends Module {
  gate_proj: Linear;
  up_proj: Linear;
  down_proj: Linear;

  constructor(config: LlamaConfig) {
    super();
    const { hidden_size: width, intermediate_size: inner, mlp_bias: hasBias } = config;
    this.gate_proj = projection(config, width, inner, hasBias);
    this.up_proj = projection(config, width, inner, hasBias);
    this.down_proj = projection(config, inner, width, hasBias);
  }

  forward(x: tf.Tensor): tf.Tensor {
    return this.down_proj.forward(fused.swiGlu(this.gate_proj.forward(x), this.up_proj.forward(x)));
  }
}

class DecoderBlock extends Module {
  self_attn: Attention;
  mlp: FeedForward;
  input_layernorm: RMSNorm;
  post_attention_layernorm: RMSNorm;

  constructor(config: LlamaConfig) {
    super();
    this.self_attn = new Attention(config);
    this.mlp = new FeedForward(config);
    this.input_layernorm = new RMSNorm(config.hidden_size, { eps: config.rms_norm_eps });
    this.post_attention_layernorm = new RMSNorm(config.hidden_size, { eps: config.rms_norm_eps });
  }

  forward(x: tf.Tensor, rotary: RotaryEmbedding): tf.Tensor {
    return tf.tidy(() => {
      const attended = tf.add(x, this.self_attn.forward(this.input_layernorm.forward(x), rotary));
      return tf.add(attended, this.mlp.forward(this.post_attention_layernorm.forward(attended)));
    });
  }
}

/** Everything between the ids and the output head. */
export class LlamaDecoder extends Module {
  embed_tokens: Embedding;
  layers: DecoderBlock[];
  norm: RMSNorm;
  rotary_emb: RotaryEmbedding;
  readonly #config: LlamaConfig;

  constructor(config: LlamaConfig) {
    super();
    const { vocab_size: vocabulary, hidden_size: width, pad_token_id: pad } = config;
    this.#config = config;
    this.embed_tokens = new Embedding(vocabulary, width, {
      deviation: config.initializer_range,
      paddingIdx: typeof pad === "number" ? (pad + vocabulary) % vocabulary : undefined,
    });
    this.layers = Array.from({ length: config.num_hidden_layers }, () => new DecoderBlock(config));
    this.norm = new RMSNorm(width, { eps: config.rms_norm_eps });
    this.rotary_emb = new RotaryEmbedding(config.head_dim, config.rope_theta);
  }

  /** Hidden states [batch, tokens, hidden_size]. */
  forward(ids: tf.Tensor): tf.Tensor {
    if (!(ids instanceof tf.Tensor) || ids.rank !== 2 || ids.dtype !== "int32" || ids.size === 0) {
      const given = ids instanceof tf.Tensor ? `${ids.dtype} [${ids.shape}]` : "something that is not a tensor";
      throw new UsageError(`Llama takes int32 ids shaped [batch, tokens], but got ${given}.`);
    }
    const longest = this.#config.max_position_embeddings;
    if ((ids.shape[1] as number) > longest) {
      warnOnce(
        `Llama got more tokens than its max_position_embeddings (${longest}). Raise it, or use shorter sequences.`,
      );
    }
    return tf.tidy(() => {
      let hidden = this.embed_tokens.forward(ids);
      for (const block of this.layers) {
        const input = hidden;
        hidden = block.forward(input, this.rotary_emb);
        input.dispose();
      }
      return this.norm.forward(hidden);
    });
  }
}

/** A Llama language model with fresh weights, from the keys of a Hugging Face config.json. */
export class Llama extends Module {
  readonly config: LlamaConfig;
  model: LlamaDecoder;
  lm_head: Linear;

  constructor(config: LlamaConfigInput) {
    super();
    this.config = parseLlamaConfig(config);
    const { hidden_size: width, vocab_size: vocabulary } = this.config;
    this.model = new LlamaDecoder(this.config);
    this.lm_head = this.config.tie_word_embeddings
      ? new Linear(width, vocabulary, { weight: this.model.embed_tokens.weight })
      : projection(this.config, width, vocabulary, false);
  }

  /** Logits [batch, tokens, vocabulary] from int32 ids [batch, tokens]. */
  forward(ids: tf.Tensor): tf.Tensor {
    return tf.tidy(() => this.lm_head.forward(this.model.forward(ids)));
  }
}
