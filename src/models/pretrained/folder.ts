import { existsSync, statSync } from "node:fs";
import { dirname, join } from "node:path";
import { isRecord, readJsonObject } from "../../io/json.js";
import { UsageError } from "../../support/errors.js";
import { nearestName } from "../../support/options.js";
import { findLastCheckpoint, lastCheckpointIn } from "../../trainer/run-folder.js";
import { ARCHITECTURES, llamaConfigSchema, parseLlamaConfig, type LlamaConfig } from "../llama-config.js";

export const CONFIG_FILE = "config.json";
export const GENERATION_FILE = "generation_config.json";

/** Notes that tools leave in a config.json, and settings for decoding that old releases of transformers wrote there. */
const NOTE_KEYS = new RegExp(
  "^(_.*|.*_token_id|.*_version|unsloth_.*|transformers\\.js_config|task_specific_params|finetuning_task|prefix|" +
    "tokenizer_class|gradient_checkpointing|attn_implementation|max_sequence_length|max_length|min_length|" +
    "do_sample|temperature|top_k|top_p|repetition_penalty|num_beams|output_past|torchscript|use_bfloat16)$",
);

/** Where transformers' defaults differ from Llama's. */
const FAMILY_DEFAULTS: Record<string, object> = {
  mistral: { num_key_value_heads: 8, max_position_embeddings: 131072, sliding_window: 4096 },
  qwen2: { num_key_value_heads: 32, max_position_embeddings: 32768, sliding_window: 4096 },
};

export function checkFolder(folder: string): void {
  if (typeof folder !== "string" || folder === "") throw new UsageError("Give the path of a model's folder.");
  if (!existsSync(folder)) {
    throw new UsageError(
      `There is no folder ${folder}. Nothing is downloaded: give the path of a model on this machine.`,
    );
  }
  if (!statSync(folder).isDirectory()) {
    throw new UsageError(`${folder} is a file. Give the folder that holds ${CONFIG_FILE}, such as ${dirname(folder)}.`);
  }
  if (!existsSync(join(folder, CONFIG_FILE))) {
    const isRun = lastCheckpointIn(folder) ?? findLastCheckpoint(folder);
    const fix = isRun
      ? `It holds checkpoints: make a model's folder with "trencadis export ${folder} --output FOLDER".`
      : "Give a Hugging Face model's folder, or copy that file into it.";
    throw new UsageError(`${folder} has no ${CONFIG_FILE}. ${fix}`);
  }
}

function checkFamily(path: string, { model_type: type = "llama", architectures }: Record<string, unknown>): void {
  if (typeof type !== "string" || !Object.hasOwn(ARCHITECTURES, type)) {
    throw new UsageError(
      `${path}: model_type ${JSON.stringify(type)} is not supported. Use a llama, mistral or qwen2 model.`,
    );
  }
  const expected = ARCHITECTURES[type as keyof typeof ARCHITECTURES];
  const isExpected = (name: unknown) => typeof name === "string" && name.toLowerCase() === expected.toLowerCase();
  const other = [architectures ?? []].flat().find((name) => !isExpected(name));
  if (other === undefined) return;
  throw new UsageError(`${path}: architectures has ${JSON.stringify(other)}, but only ${expected} is supported.`);
}

function refuseKey(path: string, key: string, value: unknown): never {
  if (key === "quantization_config") {
    const method = isRecord(value) && typeof value.quant_method === "string" ? ` (${value.quant_method})` : "";
    throw new UsageError(`${path}: quantization_config${method} is not supported. Use the model's unquantized folder.`);
  }
  const meant = nearestName(key, Object.keys(llamaConfigSchema.shape));
  const fix = meant ? `Did you mean "${meant}"?` : "If it does not change what the model computes, remove it.";
  throw new UsageError(`${path}: "${key}" is not supported. ${fix}`);
}

/** A folder's config.json. Any key that might change the model's output is either implemented or refused. */
export function readConfig(folder: string): LlamaConfig {
  checkFolder(folder);
  return readConfigFile(join(folder, CONFIG_FILE));
}

export function readConfigFile(path: string): LlamaConfig {
  const saved = readJsonObject(path);
  checkFamily(path, saved);
  const known = Object.entries(saved).filter(([key, value]) => {
    if (Object.hasOwn(llamaConfigSchema.shape, key)) return true;
    return value === null || NOTE_KEYS.test(key) ? false : refuseKey(path, key, value);
  });
  return parseLlamaConfig({ ...FAMILY_DEFAULTS[String(saved.model_type)], ...Object.fromEntries(known) }, path);
}
