import { totalmem } from "node:os";
import { z } from "zod";
import { UsageError } from "../support/errors.js";
import { parseOptions } from "../support/options.js";

const size = (meaning: string) => z.int().positive().describe(meaning);
const MAX_LAYERS = 1024;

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
  rope_parameters: z
    .strictObject({ rope_type: only("default"), rope_theta: z.number().positive().optional() })
    .nullish()
    .describe("Where transformers 5 writes rope_theta."),
  tie_word_embeddings: z.boolean().default(false).describe("Share one matrix between the embedding and the head."),
  attention_bias: z.boolean().default(false).describe("Add biases to the attention projections."),
  mlp_bias: z.boolean().default(false).describe("Add biases to the feed-forward projections."),
  initializer_range: z.number().nonnegative().default(0.02).describe("Standard deviation of the initial weights."),
  pad_token_id: z.int().nullish().describe("A token whose embedding starts at zero and is not trained by lookups."),
  model_type: only("llama"),
  hidden_act: only("silu"),
  attention_dropout: only(0),
  rope_scaling: only(null),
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

function refuse(problem: string): never {
  throw new UsageError(`Llama config: ${problem}`);
}

function checkFitsInMemory(config: LlamaConfig): void {
  const attention = 2 * config.head_dim * (config.num_attention_heads + config.num_key_value_heads);
  const blocks = config.num_hidden_layers * (attention + 3 * config.intermediate_size);
  const bytes = 4 * config.hidden_size * (blocks + config.vocab_size * (config.tie_word_embeddings ? 1 : 2));
  if (bytes <= totalmem()) return;
  const [needed, present] = [bytes, totalmem()].map((count) => (count / 2 ** 30).toFixed(1));
  refuse(`the weights alone take ${needed} GiB, and this machine has ${present} GiB. Use smaller sizes.`);
}

export function parseLlamaConfig(input: unknown): LlamaConfig {
  const given = parseOptions("Llama config", llamaConfigSchema, input);
  const { hidden_size: width, num_attention_heads: heads, vocab_size: vocabulary, pad_token_id: pad } = given;
  const config = {
    ...given,
    num_key_value_heads: given.num_key_value_heads ?? heads,
    head_dim: given.head_dim ?? width / heads,
    rope_theta: given.rope_parameters?.rope_theta ?? given.rope_theta ?? 10000,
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
  checkFitsInMemory(config);
  return config;
}
