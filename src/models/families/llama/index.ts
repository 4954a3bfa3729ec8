/** Llama, and the families that differ from it only in biases, norms and sliding windows. */
import type { ShardRule } from "../../../distributed/planning/rules.js";
import { languageHead } from "../../decoder.js";
import type { Family } from "../family.js";
import { completeLlamaConfig, intendedLengthOf, llamaConfigSchema, llamaConfigToSave } from "./config.js";
import { llamaSettings, type LlamaConfig } from "./config.js";
import { ggufLayout } from "./gguf.js";
import { LlamaDecoder } from "./modules.js";

function shardRules({ num_key_value_heads: heads, model_type: type }: LlamaConfig): ShardRule[] {
  const norms: ShardRule[] = type === "qwen3" ? [{ match: ["*.q_norm", "*.k_norm"], style: "shared" }] : [];
  return [
    { match: ["*.q_proj", "*.k_proj", "*.v_proj"], style: "column", heads },
    { match: ["*.gate_proj", "*.up_proj"], style: "column" },
    { match: ["*.o_proj", "*.down_proj"], style: "row" },
    { match: "embed_tokens", style: "vocabulary" },
    ...norms,
  ];
}

const build = (config: LlamaConfig) => new LlamaDecoder(config);

const TINY = {
  ...{ vocab_size: 256, hidden_size: 32, intermediate_size: 64, num_hidden_layers: 2 },
  ...{ num_attention_heads: 4, num_key_value_heads: 2, max_position_embeddings: 64 },
};

const variant = (name: string, fileDefaults: object, tiny: object): Family<LlamaConfig> => ({
  modelType: name.toLowerCase(),
  input: "text",
  config: llamaConfigSchema,
  completeConfig: completeLlamaConfig,
  fileDefaults,
  configToSave: llamaConfigToSave,
  settings: llamaSettings,
  maxLength: intendedLengthOf,
  backbone: { architecture: `${name}Model`, field: "model", build },
  heads: { causalLM: languageHead(`${name}ForCausalLM`, "model", build) },
  // Old releases of transformers saved the rotary frequencies.
  weights: { ignored: /rotary_emb\.inv_freq$/ },
  shardRules,
  gguf: ggufLayout,
  tiny: { ...TINY, ...tiny },
});

const QWEN = { num_key_value_heads: 32, max_position_embeddings: 32768, sliding_window: 4096 };

export const llama = variant("Llama", {}, {});
export const mistral = variant(
  "Mistral",
  { num_key_value_heads: 8, max_position_embeddings: 131072, sliding_window: 4096 },
  { sliding_window: 5 },
);
export const qwen2 = variant("Qwen2", QWEN, { tie_word_embeddings: true });
export const qwen3 = variant("Qwen3", { ...QWEN, head_dim: 128 }, { head_dim: 16, tie_word_embeddings: true });
