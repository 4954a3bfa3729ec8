// The modules without weights are named as in Optimum Habana, whose measurement files list them.
import * as tf from "@tensorflow/tfjs";
import { allowReplay, fused } from "../../../backend/index.js";
import { Embedding, KVCache, Module, RMSNorm, ScaledDotProductAttention, type Linear } from "../../../nn/index.js";
import { warnOnce } from "../../../support/errors.js";
import type { DecoderCache, LayerCache } from "../../decoder-cache.js";
import { Decoder } from "../../decoder.js";
import { runOrReplay } from "../../token-replay.js";
import { decoderInputs, type ModelInputs } from "../inputs.js";
import { joinHeads, linear, splitHeads, throughBlocks } from "../layers.js";
import { intendedLengthOf, ropeOf, slidingWindowOf, type LlamaConfig } from "./config.js";
import { RotaryEmbedding } from "./rotary.js";

class Attention extends Module {
  q_proj: Linear;
  k_proj: Linear;
  v_proj: Linear;
  o_proj: Linear;
  q_norm?: RMSNorm;
  k_norm?: RMSNorm;
  k_cache = new KVCache();
  v_cache = new KVCache();
  fused_scaled_dot_product_attention = new ScaledDotProductAttention();
  readonly headDim: number;
  readonly window?: number;
  readonly dropoutRate: number;

  constructor(config: LlamaConfig, layer: number) {
    super();
    const { hidden_size: width, head_dim: headDim, initializer_range: deviation } = config;
    const isQwen2 = config.model_type === "qwen2";
    const hasBias = isQwen2 || config.attention_bias;
    this.headDim = headDim;
    this.window = slidingWindowOf(config, layer);
    this.dropoutRate = config.attention_dropout ?? 0;
    this.q_proj = linear(width, config.num_attention_heads * headDim, deviation, hasBias);
    this.k_proj = linear(width, config.num_key_value_heads * headDim, deviation, hasBias);
    this.v_proj = linear(width, config.num_key_value_heads * headDim, deviation, hasBias);
    this.o_proj = linear(config.num_attention_heads * headDim, width, deviation, hasBias && !isQwen2);
    if (config.model_type !== "qwen3") return;
    this.q_norm = new RMSNorm(headDim, { eps: config.rms_norm_eps });
    this.k_norm = new RMSNorm(headDim, { eps: config.rms_norm_eps });
  }

  #heads(projection: Linear, x: tf.Tensor, norm?: RMSNorm): tf.Tensor {
    const heads = splitHeads(projection.forward(x), this.headDim);
    return norm ? norm.forward(heads) : heads;
  }

  forward(x: tf.Tensor, rotary: RotaryEmbedding, cache?: LayerCache, mask?: tf.Tensor): tf.Tensor {
    const start = cache?.keys.length;
    const query = rotary.forward(this.#heads(this.q_proj, x, this.q_norm), start);
    const keys = this.k_cache.forward(rotary.forward(this.#heads(this.k_proj, x, this.k_norm), start), cache?.keys);
    const values = this.v_cache.forward(this.#heads(this.v_proj, x), cache?.values);
    const dropout = this.training ? this.dropoutRate : 0;
    const options = { causal: true, length: cache?.keys.length, window: this.window, mask, dropout };
    return this.o_proj.forward(
      joinHeads(this.fused_scaled_dot_product_attention.forward(query, keys, values, options)),
    );
  }
}

class FeedForward extends Module {
  gate_proj: Linear;
  up_proj: Linear;
  down_proj: Linear;

  constructor(config: LlamaConfig) {
    super();
    const { hidden_size: width, intermediate_size: inner, mlp_bias: hasBias, initializer_range: deviation } = config;
    this.gate_proj = linear(width, inner, deviation, hasBias);
    this.up_proj = linear(width, inner, deviation, hasBias);
    this.down_proj = linear(inner, width, deviation, hasBias);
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

  constructor(config: LlamaConfig, layer: number) {
    super();
    this.self_attn = new Attention(config, layer);
    this.mlp = new FeedForward(config);
    this.input_layernorm = new RMSNorm(config.hidden_size, { eps: config.rms_norm_eps });
    this.post_attention_layernorm = new RMSNorm(config.hidden_size, { eps: config.rms_norm_eps });
  }

  forward(x: tf.Tensor, rotary: RotaryEmbedding, cache?: LayerCache, mask?: tf.Tensor): tf.Tensor {
    return tf.tidy(() => {
      const attended = tf.add(x, this.self_attn.forward(this.input_layernorm.forward(x), rotary, cache, mask));
      return tf.add(attended, this.mlp.forward(this.post_attention_layernorm.forward(attended)));
    });
  }
}

allowReplay(DecoderBlock, Attention, FeedForward, RotaryEmbedding);

/** Everything between the ids and the output head. */
export class LlamaDecoder extends Decoder<LlamaConfig> {
  embed_tokens: Embedding;
  layers: DecoderBlock[];
  norm: RMSNorm;
  rotary_emb: RotaryEmbedding;

  constructor(config: LlamaConfig) {
    super(config);
    const { vocab_size: vocabulary, hidden_size: width, pad_token_id: pad } = config;
    const paddingIdx = typeof pad === "number" ? (pad + vocabulary) % vocabulary : undefined;
    this.embed_tokens = new Embedding(vocabulary, width, { deviation: config.initializer_range, paddingIdx });
    this.layers = Array.from({ length: config.num_hidden_layers }, (_, layer) => new DecoderBlock(config, layer));
    this.norm = new RMSNorm(width, { eps: config.rms_norm_eps });
    this.rotary_emb = new RotaryEmbedding(ropeOf(config));
  }

  get tokenEmbedding(): Embedding {
    return this.embed_tokens;
  }

  forward(inputs: ModelInputs | tf.Tensor, cache?: DecoderCache): tf.Tensor {
    const { inputIds: ids, attentionMask: mask } = decoderInputs("Llama", inputs, cache !== undefined);
    const { layers, rotary_emb: rotary } = this;
    const longest = intendedLengthOf(this.config);
    if ((cache?.length ?? 0) + (ids.shape[1] as number) > longest) {
      warnOnce(
        `Llama got more tokens than its max_position_embeddings (${longest}). Raise it, or use shorter sequences.`,
      );
    }
    return tf.tidy(() => {
      const hidden = runOrReplay(this.embed_tokens.forward(ids), {
        cache,
        owner: this,
        parts: { rotary, layers },
        reads(position) {
          const { cos, sin } = rotary.tablesFor(position, 1);
          return [cos, sin, mask];
        },
        run: (embedded) =>
          throughBlocks(embedded, layers, (block, x, at) => block.forward(x, rotary, cache?.layer(at), mask)),
      });
      return this.norm.forward(hidden);
    });
  }
}
