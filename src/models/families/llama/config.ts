import { z } from "zod";
import type { COMMON_KEYS } from "../config.js";
import { depth, dropoutRate, epsilon, initializerRange, only, recordKeys, size } from "../config.js";
import { REQUIRED_ROPE_KEYS, ropeSchema, ropeTypeOf, type Rope } from "./rope-scaling.js";

export const LLAMA_TYPES = ["llama", "mistral", "qwen2", "qwen3"] as const;

/** The keys of a Hugging Face config.json. Sizes have no defaults, because theirs describe a 7B model. */
export const llamaConfigSchema = z.strictObject({
  vocab_size: size("Number of token ids."),
  hidden_size: size("Width of the residual stream."),
  intermediate_size: size("Width inside each feed-forward block."),
  num_hidden_layers: depth("Number of decoder blocks."),
  num_attention_heads: size("Query heads."),
  num_key_value_heads: size("Key and value heads. By default, one for each query head.").nullish(),
  head_dim: size("Width of a head. By default, hidden_size / num_attention_heads.").nullish(),
  max_position_embeddings: size("The longest sequence that the model is meant for.").default(2048),
  rms_norm_eps: epsilon(1e-6),
  rope_theta: z.number().positive().optional().describe("Base of the rotary frequencies. By default, 10000."),
  rope_scaling: ropeSchema.nullish().describe("Stretches the rotary frequencies for longer texts."),
  rope_parameters: ropeSchema.nullish().describe("Where transformers 5 writes rope_theta and rope_scaling."),
  sliding_window: size("How many tokens attention reaches over.").nullish(),
  use_sliding_window: z.boolean().optional().describe("Whether Qwen applies sliding_window."),
  max_window_layers: z.int().nonnegative().optional().describe("Qwen's first layer with a sliding window."),
  layer_types: z
    .array(z.enum(["full_attention", "sliding_attention"]))
    .nullish()
    .describe("Which of Qwen's layers have a sliding window."),
  tie_word_embeddings: z.boolean().default(false).describe("Share one matrix between the embedding and the head."),
  attention_bias: z.boolean().default(false).describe("Add biases to the attention projections."),
  mlp_bias: z.boolean().default(false).describe("Add biases to the feed-forward projections."),
  initializer_range: initializerRange,
  pad_token_id: z.int().nullish().describe("A token whose embedding starts at zero and is not trained by lookups."),
  model_type: z
    .enum(LLAMA_TYPES, `only ${LLAMA_TYPES.join(", ")} are supported`)
    .default("llama")
    .describe("The model's family."),
  attention_dropout: dropoutRate("Dropout on the attention weights.").nullish(),
  hidden_act: only("silu"),
  partial_rotary_factor: only(1),
  use_mrope: only(false),
  rope_interleaved: only(false),
  is_encoder_decoder: only(false),
  ...recordKeys("is_llama_config", "pretraining_tp"),
});

type CommonKeys = { [Key in Exclude<keyof typeof COMMON_KEYS, "pad_token_id">]?: unknown };

export type LlamaConfigInput = z.input<typeof llamaConfigSchema> & CommonKeys;

/** A config with everything filled in. */
export type LlamaConfig = z.output<typeof llamaConfigSchema> &
  CommonKeys & {
    num_key_value_heads: number;
    head_dim: number;
    rope_theta: number;
  };

export const ropeOf = (config: LlamaConfig): Rope => ({
  headDim: config.head_dim,
  theta: config.rope_theta,
  maxPositions: config.max_position_embeddings,
  settings: config.rope_scaling ?? config.rope_parameters ?? {},
});

/** How many tokens the attention of a layer reaches over, if that is limited. */
export function slidingWindowOf(config: LlamaConfig, layer: number): number | undefined {
  const { model_type: type, layer_types: kinds, max_window_layers: first = 28 } = config;
  const isSliding = kinds ? kinds[layer] === "sliding_attention" : type === "mistral" || layer >= first;
  return (isSliding && (type === "mistral" || config.use_sliding_window) && config.sliding_window) || undefined;
}

/** The length that the model is meant for. Some kinds of rope scaling reach past max_position_embeddings. */
export function intendedLengthOf(config: LlamaConfig): number {
  const { settings, maxPositions } = ropeOf(config);
  if (!["linear", "dynamic", "yarn"].includes(ropeTypeOf(settings))) return maxPositions;
  return Math.max(
    maxPositions,
    Math.floor((settings.original_max_position_embeddings ?? maxPositions) * (settings.factor ?? 1)),
  );
}

function checkRope(config: LlamaConfig, refuse: (problem: string) => never): void {
  const { settings, headDim } = ropeOf(config);
  const [key, type] = [config.rope_scaling ? "rope_scaling" : "rope_parameters", ropeTypeOf(settings)];
  if (config.rope_scaling && ropeTypeOf(config.rope_parameters ?? {}) !== "default") {
    refuse("both rope_scaling and rope_parameters ask for scaling. Remove one.");
  }
  if (type === "default" && (settings.factor ?? 1) !== 1) refuse(`${key} has a factor, but no rope_type that uses it.`);
  for (const name of REQUIRED_ROPE_KEYS[type]) {
    const value = settings[name] ?? refuse(`${key} of type "${type}" needs ${name}.`);
    if (Array.isArray(value) && value.length !== headDim / 2) refuse(`${key}.${name} needs ${headDim / 2} numbers.`);
  }
}

export function completeLlamaConfig(given: LlamaConfig, refuse: (problem: string) => never): LlamaConfig {
  const { hidden_size: width, num_attention_heads: heads, vocab_size: vocabulary, pad_token_id: pad } = given;
  const config = {
    ...given,
    num_key_value_heads: given.num_key_value_heads ?? heads,
    head_dim: given.head_dim ?? width / heads,
    rope_theta: given.rope_parameters?.rope_theta ?? given.rope_scaling?.rope_theta ?? given.rope_theta ?? 10000,
  };
  if (!Number.isInteger(config.head_dim)) {
    refuse(`hidden_size (${width}) is not a multiple of num_attention_heads (${heads}). Change one, or set head_dim.`);
  }
  if (config.head_dim % 2 !== 0) {
    refuse(
      `heads are ${config.head_dim} wide, and rotary embedding needs an even width. Change hidden_size or head_dim.`,
    );
  }
  if (heads % config.num_key_value_heads !== 0) {
    refuse(`num_attention_heads (${heads}) must be a multiple of num_key_value_heads (${config.num_key_value_heads}).`);
  }
  if ((given.rope_theta ?? config.rope_theta) !== config.rope_theta) {
    refuse(`rope_theta is ${given.rope_theta}, but rope_parameters.rope_theta is ${config.rope_theta}. Remove one.`);
  }
  if (typeof pad === "number" && (pad >= vocabulary || pad < -vocabulary)) {
    refuse(`pad_token_id (${pad}) must be below vocab_size (${vocabulary}).`);
  }
  if (config.model_type !== "llama" && config.mlp_bias) refuse(`${config.model_type} has no mlp_bias. Remove it.`);
  if (config.model_type === "mistral" && config.attention_bias) refuse("mistral has no attention_bias. Remove it.");
  if (config.model_type === "llama" && config.sliding_window) refuse("llama has no sliding_window. Remove it.");
  if (config.layer_types && config.layer_types.length < config.num_hidden_layers) {
    refuse(
      `layer_types lists ${config.layer_types.length} layers, but num_hidden_layers is ${config.num_hidden_layers}.`,
    );
  }
  checkRope(config, refuse);
  return config;
}

/** In the spelling of transformers 4, which 5 reads too, and with every key whose default differs there. */
export function llamaConfigToSave(config: LlamaConfig): object {
  const { settings } = ropeOf(config);
  const type = ropeTypeOf(settings);
  return {
    bos_token_id: null,
    eos_token_id: null,
    ...(config.model_type !== "llama" && { sliding_window: null }),
    ...config,
    rope_scaling: type === "default" ? undefined : { ...settings, rope_type: type, rope_theta: undefined },
    rope_parameters: undefined,
  };
}

/** One spelling for configs that compute the same. */
export function llamaSettings(config: LlamaConfig): object {
  const { rope_scaling: scaling } = llamaConfigToSave(config) as LlamaConfig;
  const windows = Array.from(
    { length: config.num_hidden_layers },
    (_, layer) => slidingWindowOf(config, layer) ?? null,
  );
  const { num_attention_heads, num_key_value_heads, head_dim, rms_norm_eps, rope_theta, tie_word_embeddings } = config;
  return {
    ...{ num_attention_heads, num_key_value_heads, head_dim, rms_norm_eps, rope_theta, tie_word_embeddings },
    rope_scaling: scaling && { ...scaling, type: undefined },
    // Only rope scaling computes with it. Otherwise it may be raised, to go on with longer texts.
    max_position_embeddings: scaling && config.max_position_embeddings,
    sliding_window: windows.some(Boolean) ? windows : undefined,
  };
}
