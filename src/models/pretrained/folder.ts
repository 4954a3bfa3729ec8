import { existsSync, statSync } from "node:fs";
import { dirname, join } from "node:path";
import { isRecord, readJsonObject } from "../../io/json.js";
import { listNames } from "../../nn/names.js";
import { UsageError, warnOnce } from "../../support/errors.js";
import { nearestName } from "../../support/options.js";
import { checkpointOfFolder } from "../../trainer/run-folder.js";
import { parseConfig, schemaOf } from "../families/config.js";
import type { Family, ModelConfig } from "../families/family.js";
import { families, familyOf } from "../families/registry.js";

export const CONFIG_FILE = "config.json";
export const GENERATION_FILE = "generation_config.json";

/** Notes that tools leave in a config.json, and settings that old releases of transformers wrote into every one. */
const NOTE_KEYS = new RegExp(
  "^(_.*|.*_token_ids?|.*_version|unsloth_.*|transformers\\.js_config|task_specific_params|finetuning_task|prefix|" +
    "tokenizer_class|gradient_checkpointing|attn_implementation|max_sequence_length|max_length|min_length|" +
    "do_sample|temperature|top_k|top_p|repetition_penalty|num_beams|output_past|torchscript|use_bfloat16|" +
    "is_decoder|tie_word_embeddings|model_name|directionality|pooler_(fc_size|num_.*|size_per_head|type)|" +
    "sbert_ce_default_activation_function|sentence_transformers)$",
);

/** Keys that, when they are set, ask for a computation that no family has unless it lists the key. */
const UNSUPPORTED_KEYS = new RegExp(
  "^(quantization_config|compression_config|.*_softcapping|clip_qkv|logit_scale|pruned_heads|" +
    "is_encoder_decoder|add_cross_attention|alibi|use_alibi|num_local_experts|num_experts)$",
);

export function checkFolder(folder: string): void {
  if (typeof folder !== "string" || folder === "") throw new UsageError("Give the path of a model's folder.");
  if (!existsSync(folder)) {
    throw new UsageError(`There is no folder ${folder}. Check the path.`);
  }
  if (!statSync(folder).isDirectory()) {
    throw new UsageError(`${folder} is a file. Give the folder that holds ${CONFIG_FILE}, such as ${dirname(folder)}.`);
  }
  if (!existsSync(join(folder, CONFIG_FILE))) {
    const fix = checkpointOfFolder(folder)
      ? `It holds checkpoints: make a model's folder with "trencadis export ${folder} --output FOLDER".`
      : "Give a Hugging Face model's folder, or copy that file into it.";
    throw new UsageError(`${folder} has no ${CONFIG_FILE}. ${fix}`);
  }
}

const isSet = (value: unknown) => Boolean(value) && !(isRecord(value) && Object.keys(value).length === 0);

function refuseKey(path: string, key: string, value: unknown): never {
  if (key === "quantization_config") {
    const method = isRecord(value) && typeof value.quant_method === "string" ? ` (${value.quant_method})` : "";
    throw new UsageError(`${path}: quantization_config${method} is not supported. Use the model's unquantized folder.`);
  }
  throw new UsageError(`${path}: "${key}" is not supported, and without it the model would compute something else.`);
}

function warnOfUnknownKeys(path: string, unknown: string[], known: string[]): void {
  if (unknown.length === 0) return;
  const described = unknown.map((key) => {
    const meant = nearestName(key.slice(0, 80), known);
    return JSON.stringify(key.slice(0, 80)) + (meant ? ` (did you mean "${meant}"?)` : "");
  });
  warnOnce(`${path} has keys that are unknown for this kind of model, and have no effect: ${listNames(described, 8)}.`);
}

function architecturesOf(path: string, saved: Record<string, unknown>): string[] {
  const names = [saved.architectures ?? []].flat();
  if (names.every((name) => typeof name === "string")) return names;
  throw new UsageError(`${path}: architectures must list the names of classes, such as "LlamaForCausalLM".`);
}

/** A class that transformers does not have comes with code of its own, which may compute anything. */
function warnOfOwnCode(path: string, family: Family, architectures: string[]): void {
  const isStandard = (name: string) => /^[A-Z\d]+(For\w+|Backbone)$/i.test(name) && !/Bidirectional/i.test(name);
  const known = [family.backbone, ...Object.values(family.heads)].map((part) => part.architecture.toLowerCase());
  const other = architectures.find((name) => !known.includes(name.toLowerCase()) && !isStandard(name));
  if (other === undefined) return;
  warnOnce(`${path} names the class ${JSON.stringify(other)}, which is read as a plain ${family.modelType} model.`);
}

/** The oldest folders name only their class. */
function withModelType(path: string, saved: Record<string, unknown>): Record<string, unknown> {
  if (saved.model_type) return saved;
  if ("pretrained_cfg" in saved) {
    throw new UsageError(`${path} is of a timm model. Use one in transformers' format, such as microsoft/resnet-50.`);
  }
  const [name = ""] = architecturesOf(path, saved);
  const classPrefix = ({ backbone }: Family) => backbone.architecture.replace(/Model$/, "").toLowerCase();
  const family = families().find((each) => name.toLowerCase().startsWith(classPrefix(each)));
  return family ? { ...saved, model_type: family.modelType } : saved;
}

/** A folder's config.json. A key that would change the model's output is either implemented or refused. */
export function readConfig(folder: string): ModelConfig {
  checkFolder(folder);
  return readConfigFile(join(folder, CONFIG_FILE));
}

export function readConfigFile(path: string): ModelConfig {
  const saved = withModelType(path, readJsonObject(path));
  const family = familyOf(saved, path);
  const known = [...Object.keys(schemaOf(family).shape), ...Object.keys(family.aliases ?? {})];
  const others = Object.keys(saved).filter((key) => !known.includes(key) && saved[key] !== null);
  for (const key of others) if (UNSUPPORTED_KEYS.test(key) && isSet(saved[key])) refuseKey(path, key, saved[key]);
  const kept = Object.entries(saved).filter(([key]) => known.includes(key));
  const config = parseConfig({ ...family.fileDefaults, ...Object.fromEntries(kept) }, path);
  warnOfUnknownKeys(
    path,
    others.filter((key) => !NOTE_KEYS.test(key) && !UNSUPPORTED_KEYS.test(key)),
    known,
  );
  warnOfOwnCode(path, family, architecturesOf(path, saved));
  return config;
}
