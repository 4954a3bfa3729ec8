/** Which of a repository's files are needed. Other formats of the same weights, and any code, are never fetched. */
import { join } from "node:path";
import { isRecord, readJsonObject } from "../../io/json.js";
import { UsageError } from "../../support/errors.js";
import { isFileName } from "./names.js";

export const FILE_SETS = ["all", "tokenizer", "config"] as const;
export type FileSet = (typeof FILE_SETS)[number];

export const CONFIG = "config.json";
const MAX_SHARDS = 10_000;

/** The first of `choices` that the repository has is taken. */
export interface Need {
  choices: string[];
  /** Only where the repository lacks this file. */
  unless?: string;
  /** Without it, the set is of no use. */
  essential?: "config" | "tokenizer" | "weights";
}

const optional = (...files: string[]): Need[] => files.map((file) => ({ choices: [file] }));

const TOKENIZER_SETTINGS: Need[] = [
  ...optional("tokenizer_config.json", "special_tokens_map.json", "added_tokens.json", "chat_template.jinja"),
  { choices: ["merges.txt"], unless: "tokenizer.json" },
];
const VOCABULARIES = ["tokenizer.json", "vocab.txt", "vocab.json"];
const WEIGHTS = ["", "quantized-"].flatMap((prefix) => [
  `${prefix}model.safetensors`,
  `${prefix}model.safetensors.index.json`,
]);

/** In the order of download. An essential file comes last, so that an interrupted download never looks complete. */
export const NEEDS: Record<FileSet, Need[]> = {
  config: [{ choices: [CONFIG], essential: "config" }],
  tokenizer: [...optional(CONFIG), ...TOKENIZER_SETTINGS, { choices: VOCABULARIES, essential: "tokenizer" }],
  all: [
    { choices: [CONFIG], essential: "config" },
    ...optional("generation_config.json", "preprocessor_config.json"),
    ...TOKENIZER_SETTINGS,
    { choices: VOCABULARIES },
    { choices: WEIGHTS, essential: "weights" },
  ],
};

export const PICKLED_WEIGHTS = ["pytorch_model.bin", "pytorch_model.bin.index.json"];

/** The files that `file` lists, if it is the index of a model in several shards. */
export function shardsOf(folder: string, file: string): string[] {
  if (!file.endsWith(".index.json")) return [];
  const index = join(folder, file);
  const { weight_map: map } = readJsonObject(index);
  if (!isRecord(map)) throw new UsageError(`${index} has no weight_map, so the model's shards are unknown.`);
  const shards = [...new Set(Object.values(map))];
  if (shards.length > MAX_SHARDS) throw new UsageError(`${index} lists more than the limit of ${MAX_SHARDS} shards.`);
  return shards.map((shard) => {
    if (typeof shard === "string" && isFileName(shard) && shard.endsWith(".safetensors")) return shard;
    throw new UsageError(
      `${index} names the shard ${JSON.stringify(shard)}, which is not a safetensors file of that folder. It was not fetched.`,
    );
  });
}
