import { z } from "zod";
import { UsageError } from "../support/errors.js";
import { parseOptions } from "../support/options.js";
import { REQUIRED_ROPE_KEYS, ropeSchema, ropeTypeOf, type Rope } from "./rope-scaling.js";

const size = (meaning: string) => z.int().positive().describe(meaning);
const MAX_LAYERS = 1024;

/** The class that transformers builds for each model_type. */
export const ARCHITECTURES = {
  llama: "LlamaForCausalLM",
  mistral: "MistralForCausalLM",
  qwen2: "Qwen2ForCausalLM",
} as const;

/** A key for which only one value is implemented. */
const only = <Value extends string | number | boolean | null>(value: Value) =>
  z
    .literal(value, `only ${JSON.stringify(value)} is supported`)
    .optional()
    .describe(`Only ${JSON.stringify(value)} is supported.`);

/** Keys that describe a file or a library, and change nothing that the model computes. */
const RECORD_KEYS = [
  "_name_or_path",
  "architectures",
  "bos_token_id",
  "chunk_size_feed_forward",
  "dtype",
  "eos_token_id",
  "id2label",
  "is_llama_config",
  "label2id",
  "pretraining_tp",
  "problem_type",
  "return_dict",
  "torch_dtype",
  "transformers_version",
  "use_cache",
] as const;

const recordKey = z.unknown().optional().describe("Kept from config.json. It does not affect the model.");

/** The keys of a Hugging Face config.json. Sizes have no defaults, because theirs describe a 7B model. */
export const llamaConfigSchema = z.strictObject({
  vocab_size: size("Number of token ids."),
  hidden_size: size("Width of the residual stream."),
  intermediate_size: size("Width inside each feed-forward block."),
  num_hidden_layers: z.int().positive().max(MAX_LAYERS).describe("Number of decoder blocks."),
  num_attention_heads: size("Query heads."),
  num_key_value_heads: size("Key and value heads. By default, one for each query head.").nullish(),
  head_dim: size("Width of a head. By default, hidden_size / num_attention_heads.").nullish(),
  max_position_embeddings: size("The longest sequence that the model is meant for.").default(2048),
  rms_norm_eps: z.number().positive().default(1e-6).describe("Added under the root in RMSNorm."),
  rope_theta: z.number().positive().optional().describe("Base of the rotary frequencies. By default, 10000."),
  rope_scaling: ropeSchema.nullish().describe("Stretches the rotary frequencies for longer texts."),
  rope_parameters: ropeSchema.nullish().describe("Where transformers 5 writes rope_theta and rope_scaling."),
  sliding_window: size("How far back attention reaches. Longer sequences are refused.").nullish(),
  use_sliding_window: z.boolean().optional().describe("Whether Qwen2 applies sliding_window."),
  max_window_layers: z.int().nonnegative().optional().describe("Qwen2's first layer with a sliding window."),
  layer_types: z
    .array(z.enum(["full_attention", "sliding_attention"]))
    .nullish()
    .describe("Which of Qwen2's layers have a sliding window."),
  tie_word_embeddings: z.boolean().default(false).describe("Share one matrix between the embedding and the head."),
  attention_bias: z.boolean().default(false).describe("Add biases to the attention projections."),
  mlp_bias: z.boolean().default(false).describe("Add biases to the feed-forward projections."),
  initializer_range: z.number().nonnegative().default(0.02).describe("Standard deviation of the initial weights."),
  pad_token_id: z.int().nullish().describe("A token whose embedding starts at zero and is not trained by lookups."),
  model_type: z
    .enum(["llama", "mistral", "qwen2"], "only llama, mistral and qwen2 are supported")
    .default("llama")
    .describe("Qwen2 adds biases to queries, keys and values."),
  hidden_act: only("silu"),
  attention_dropout: only(0),
  partial_rotary_factor: only(1),
  use_mrope: only(false),
  rope_interleaved: only(false),
  is_encoder_decoder: only(false),
  output_attentions: only(false),
  output_hidden_states: only(false),
  ...(Object.fromEntries(RECORD_KEYS.map((key) => [key, recordKey])) as Record<
    (typeof RECORD_KEYS)[number],
    typeof recordKey
  >),
});

export type LlamaConfigInput = z.input<typeof llamaConfigSchema>;

/** A config with everything filled in. */
export type LlamaConfig = z.output<typeof llamaConfigSchema> & {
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

/** The sliding window, if any layer has one. Up to that length it hides nothing. */
export function slidingWindowOf(config: LlamaConfig): number {
  const { model_type: type, layer_types: layers, max_window_layers: first = 28 } = config;
  const hasSlidingLayer = layers?.includes("sliding_attention") ?? first < config.num_hidden_layers;
  const applies = type !== "qwen2" || (config.use_sliding_window && hasSlidingLayer);
  return (applies && config.sliding_window) || Infinity;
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

export const contextLengthOf = (config: LlamaConfig): number =>
  Math.min(intendedLengthOf(config), slidingWindowOf(config));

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

export function parseLlamaConfig(input: unknown, owner = "Llama config"): LlamaConfig {
  const refuse = (problem: string): never => {
    throw new UsageError(`${owner}: ${problem}`);
  };
  const given = parseOptions(owner, llamaConfigSchema, input);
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
  checkRope(config, refuse);
  return config;
}
