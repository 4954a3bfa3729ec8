// Field names are those of transformers' LlamaForCausalLM, which makes the parameter names the same too.
// The modules without weights are named as in Optimum Habana, whose measurement files list them.
import * as tf from "@tensorflow/tfjs";
import { fused } from "../backend/index.js";
import { headLoss } from "../nn/head-loss.js";
import { KVCache, Linear, Module, RMSNorm, ScaledDotProductAttention } from "../nn/index.js";
import { isWrapper } from "../nn/wrapper.js";
import { QuantizedLinear } from "../quantization/tensors/quantized-linear.js";
import { UsageError, warnOnce } from "../support/errors.js";
import { watchFields } from "../support/watch-fields.js";
import type { DecoderCache, LayerCache } from "./decoder-cache.js";
import { intendedLengthOf, ropeOf, slidingWindowOf, type LlamaConfig } from "./llama-config.js";
import type { Layer, Parts } from "./parts.js";
import { RotaryEmbedding } from "./rotary.js";

class Attention extends Module {
  q_proj: Layer;
  k_proj: Layer;
  v_proj: Layer;
  o_proj: Layer;
  k_cache = new KVCache();
  v_cache = new KVCache();
  fused_scaled_dot_product_attention = new ScaledDotProductAttention();
  readonly headDim: number;

  constructor(config: LlamaConfig, parts: Parts, path: string) {
    super();
    const { hidden_size: width, head_dim: headDim } = config;
    const isQwen = config.model_type === "qwen2";
    const hasBias = isQwen || config.attention_bias;
    this.headDim = headDim;
    this.q_proj = parts.linear(`${path}.q_proj`, width, config.num_attention_heads * headDim, hasBias);
    this.k_proj = parts.linear(`${path}.k_proj`, width, config.num_key_value_heads * headDim, hasBias);
    this.v_proj = parts.linear(`${path}.v_proj`, width, config.num_key_value_heads * headDim, hasBias);
    this.o_proj = parts.linear(`${path}.o_proj`, config.num_attention_heads * headDim, width, hasBias && !isQwen);
  }

  /** The number of heads follows from what the projections return, so they may be shards. */
  #heads(projection: Layer, x: tf.Tensor): tf.Tensor {
    const joined = projection.forward(x);
    const [batch, tokens, width] = joined.shape;
    return tf.reshape(joined, [batch, tokens, width / this.headDim, this.headDim]);
  }

  forward(x: tf.Tensor, rotary: RotaryEmbedding, cache?: LayerCache): tf.Tensor {
    const start = cache?.keys.length;
    const query = rotary.forward(this.#heads(this.q_proj, x), start);
    const keys = this.k_cache.forward(rotary.forward(this.#heads(this.k_proj, x), start), cache?.keys);
    const values = this.v_cache.forward(this.#heads(this.v_proj, x), cache?.values);
    const options = { causal: true, length: cache?.keys.length };
    const mixed = this.fused_scaled_dot_product_attention.forward(query, keys, values, options);
    const [batch, tokens, heads] = mixed.shape;
    return this.o_proj.forward(tf.reshape(mixed, [batch, tokens, heads * this.headDim]));
  }
}

class FeedForward extends Module {
  gate_proj: Layer;
  up_proj: Layer;
  down_proj: Layer;

  constructor(config: LlamaConfig, parts: Parts, path: string) {
    super();
    const { hidden_size: width, intermediate_size: inner, mlp_bias: hasBias } = config;
    this.gate_proj = parts.linear(`${path}.gate_proj`, width, inner, hasBias);
    this.up_proj = parts.linear(`${path}.up_proj`, width, inner, hasBias);
    this.down_proj = parts.linear(`${path}.down_proj`, inner, width, hasBias);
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

  constructor(config: LlamaConfig, parts: Parts, path: string) {
    super();
    this.self_attn = new Attention(config, parts, `${path}.self_attn`);
    this.mlp = new FeedForward(config, parts, `${path}.mlp`);
    this.input_layernorm = parts.norm(`${path}.input_layernorm`);
    this.post_attention_layernorm = parts.norm(`${path}.post_attention_layernorm`);
  }

  forward(x: tf.Tensor, rotary: RotaryEmbedding, cache?: LayerCache): tf.Tensor {
    return tf.tidy(() => {
      const attended = tf.add(x, this.self_attn.forward(this.input_layernorm.forward(x), rotary, cache));
      return tf.add(attended, this.mlp.forward(this.post_attention_layernorm.forward(attended)));
    });
  }
}

/** These do nothing but call kernels. A subclass or a replaced `forward` might do more. */
const PURE_MODULES = new Set<unknown>([
  ...[DecoderBlock, Attention, FeedForward, RotaryEmbedding],
  ...[Linear, QuantizedLinear, RMSNorm, KVCache, ScaledDotProductAttention],
]);

/** `namedModules` looks through wrappers, so they are found in the fields of their holders. */
const isPure = (module: Module) =>
  PURE_MODULES.has(module.constructor) && !Object.hasOwn(module, "forward") && !Object.values(module).some(isWrapper);

/** If the parts are pure, a test of whether they are still as they are now. */
function watchPure(parts: Module[], holders: object[]): (() => boolean) | undefined {
  const modules = parts.flatMap((part) => part.namedModules().map(([, module]) => module));
  if (!modules.every(isPure)) return undefined;
  // A quantized weight's single scale reaches its kernel as a number, which a replay would keep.
  const fields = modules.flatMap((each) => (each instanceof QuantizedLinear ? Object.values(each.weight.fields) : []));
  return watchFields([...holders, ...modules, ...fields.filter((field) => field.size === 1)]);
}

/** Everything between the ids and the output head. */
export class LlamaDecoder extends Module {
  embed_tokens: Layer;
  layers: DecoderBlock[];
  norm: RMSNorm;
  rotary_emb: RotaryEmbedding;
  readonly #config: LlamaConfig;

  constructor(config: LlamaConfig, parts: Parts) {
    super();
    this.#config = config;
    this.embed_tokens = parts.embedding("model.embed_tokens");
    this.layers = Array.from(
      { length: config.num_hidden_layers },
      (_, index) => new DecoderBlock(config, parts, `model.layers.${index}`),
    );
    this.norm = parts.norm("model.norm");
    this.rotary_emb = new RotaryEmbedding(ropeOf(config));
  }

  /** Hidden states [batch, tokens, hidden_size]. With a cache, `ids` continue what it holds. */
  forward(ids: tf.Tensor, cache?: DecoderCache): tf.Tensor {
    if (!(ids instanceof tf.Tensor) || ids.rank !== 2 || ids.dtype !== "int32" || ids.size === 0) {
      const given = ids instanceof tf.Tensor ? `${ids.dtype} [${ids.shape}]` : "something that is not a tensor";
      throw new UsageError(`Llama takes int32 ids shaped [batch, tokens], but got ${given}.`);
    }
    this.#checkLength((cache?.length ?? 0) + (ids.shape[1] as number));
    return tf.tidy(() => {
      const embedded = this.embed_tokens.forward(ids);
      if (cache && ids.shape[1] === 1) return this.norm.forward(this.#readToken(embedded, cache));
      cache?.forgetReplay();
      return this.norm.forward(this.#throughBlocks(embedded, cache));
    });
  }

  /** Disposes `embedded`. */
  #throughBlocks(embedded: tf.Tensor, cache?: DecoderCache): tf.Tensor {
    return this.layers.reduce((input, block, index) => {
      const output = block.forward(input, this.rotary_emb, cache?.layer(index));
      input.dispose();
      return output;
    }, embedded);
  }

  #readToken(embedded: tf.Tensor, cache: DecoderCache): tf.Tensor {
    const { cos, sin } = this.rotary_emb.tablesFor(cache.length, 1);
    const step = () => this.#throughBlocks(tf.clone(embedded), cache);
    return cache.readToken([embedded, cos, sin], step, () =>
      watchPure([this.rotary_emb, ...this.layers], [this, this.layers]),
    );
  }

  #checkLength(tokens: number): void {
    const [window, longest] = [slidingWindowOf(this.#config), intendedLengthOf(this.#config)];
    if (tokens > window) {
      throw new UsageError(
        `Llama got ${tokens} tokens, but attention past the config's sliding_window (${window}) is not supported. Use at most ${window}.`,
      );
    }
    if (tokens > longest) {
      warnOnce(
        `Llama got more tokens than its max_position_embeddings (${longest}). Raise it, or use shorter sequences.`,
      );
    }
  }
}

/** What `Llama` and `CausalLM` have in common. */
export interface LanguageModel extends Module {
  readonly config: LlamaConfig;
  model: LlamaDecoder;
  lm_head: Layer;
}

export function buildLayers(config: LlamaConfig, parts: Parts): Pick<LanguageModel, "config" | "model" | "lm_head"> {
  const model = new LlamaDecoder(config, parts);
  const head = config.tie_word_embeddings
    ? parts.tiedHead("lm_head")
    : parts.linear("lm_head", config.hidden_size, config.vocab_size, false);
  return { config, model, lm_head: head };
}

/** The mean cross-entropy of `labels` after `ids`. Training and perplexity both come through here. */
export function nextTokenLoss({ model, lm_head: head }: LanguageModel, ids: tf.Tensor, labels: tf.Tensor): tf.Scalar {
  return tf.tidy(() => headLoss(head, model.forward(ids), labels));
}

/** Turns dropout and recomputation off. Returns what undoes that. */
export function enterEvaluation(model: Module): () => void {
  const wasTraining = model.training;
  if (wasTraining) model.eval();
  return () => void (wasTraining && model.train());
}
export { contextLengthOf } from "./llama-config.js";
