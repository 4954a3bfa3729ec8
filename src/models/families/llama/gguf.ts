/** These families as llama.cpp knows them. */
import { warnOnce } from "../../../support/errors.js";
import type { GgufLayout } from "../family.js";
import { intendedLengthOf, ropeOf, slidingWindowOf, type LlamaConfig } from "./config.js";
import { frequenciesFor, ropeTypeOf } from "./rope-scaling.js";

const NAMES = new Map(
  Object.entries({
    "model.embed_tokens": "token_embd",
    "model.norm": "output_norm",
    lm_head: "output",
    input_layernorm: "attn_norm",
    "self_attn.q_proj": "attn_q",
    "self_attn.k_proj": "attn_k",
    "self_attn.v_proj": "attn_v",
    "self_attn.o_proj": "attn_output",
    "self_attn.q_norm": "attn_q_norm",
    "self_attn.k_norm": "attn_k_norm",
    post_attention_layernorm: "ffn_norm",
    "mlp.gate_proj": "ffn_gate",
    "mlp.up_proj": "ffn_up",
    "mlp.down_proj": "ffn_down",
  }),
);

function nameOf(weight: string): string | undefined {
  const [, block, layer, kind] = /^(?:model\.layers\.(\d+)\.)?(.*)\.(weight|bias)$/.exec(weight) ?? [];
  return NAMES.has(layer) ? `${block === undefined ? "" : `blk.${block}.`}${NAMES.get(layer)}.${kind}` : undefined;
}

/** The rope scaling as keys, or where llama.cpp has none for it, as a divisor of each frequency. */
function ropeScaling(config: LlamaConfig, refuse: (problem: string) => never) {
  const rope = ropeOf(config);
  const { factor, original_max_position_embeddings: original = rope.maxPositions, ...others } = rope.settings;
  const type = ropeTypeOf(rope.settings);
  if (type === "longrope") refuse("llama.cpp chooses longrope's factors by the size of its context, not of the text.");
  // Dynamic scaling starts only past max_position_embeddings, where the context ends.
  if (type === "default" || type === "dynamic") return { keys: {} };
  const isTuned = Object.entries(others).some(([key, value]) => value !== null && !/type$|theta$|^partial/.test(key));
  if (factor && (type === "linear" || (type === "yarn" && !isTuned))) {
    const keys = { "rope.scaling.type": type, "rope.scaling.factor": { float: factor } };
    return { keys: { ...keys, ...(type === "yarn" && { "rope.scaling.original_context_length": original }) } };
  }
  const [plain, scaled] = [frequenciesFor({ ...rope, settings: {} }, 1), frequenciesFor(rope, 1)];
  const keys = scaled.amplitude === 1 ? {} : { "rope.scaling.attn_factor": { float: scaled.amplitude } };
  return { keys, divisors: plain.rates.map((rate, pair) => rate / scaled.rates[pair]) };
}

function contextLength(config: LlamaConfig): number {
  const isDynamic = ropeTypeOf(ropeOf(config).settings) === "dynamic";
  const length = isDynamic ? config.max_position_embeddings : intendedLengthOf(config);
  const windows = Array.from({ length: config.num_hidden_layers }, (_, at) => slidingWindowOf(config, at) ?? length);
  const window = Math.min(length, ...windows);
  if (window < length) warnOnce(`llama.cpp has no sliding window for this model, so its context is ${window} tokens.`);
  return window;
}

export function ggufLayout(config: LlamaConfig, refuse: (problem: string) => never): GgufLayout {
  const { model_type: type, head_dim: width, num_attention_heads: heads } = config;
  const { keys, divisors } = ropeScaling(config, refuse);
  if (type === "qwen3" && (divisors || config.attention_bias)) {
    refuse(`llama.cpp's qwen3 has no ${divisors ? "such rope_scaling" : "attention_bias"}.`);
  }
  // llama.cpp's llama takes biases too, and unlike its qwen2, any head width and any frequencies.
  const isQwen = type === "qwen3" || (type === "qwen2" && !divisors && width * heads === config.hidden_size);
  /** Its llama rotates neighbouring values, where transformers pairs the two halves of a head. */
  const interleaved = (row: number) => row - (row % width) + ((row % width) >> 1) + (row % 2) * (width / 2);
  return {
    architecture: isQwen ? type : "llama",
    metadata: {
      vocab_size: config.vocab_size,
      context_length: contextLength(config),
      block_count: config.num_hidden_layers,
      embedding_length: config.hidden_size,
      feed_forward_length: config.intermediate_size,
      "attention.head_count": heads,
      "attention.head_count_kv": config.num_key_value_heads,
      "attention.key_length": width,
      "attention.value_length": width,
      "attention.layer_norm_rms_epsilon": { float: config.rms_norm_eps },
      "rope.dimension_count": width,
      "rope.freq_base": { float: config.rope_theta },
      ...(keys as GgufLayout["metadata"]),
    },
    nameOf,
    rowOrder: (weight, rows) =>
      !isQwen && /\.[qk]_proj\./.test(weight) ? Array.from({ length: rows }, (_, row) => interleaved(row)) : undefined,
    constants: divisors && { "rope_freqs.weight": divisors },
  };
}
