import { readdirSync, rmSync } from "node:fs";
import { join } from "node:path";
import * as tf from "@tensorflow/tfjs";
import { z } from "zod";
import { BYTES_PER_VALUE, storageOf, toStorage, type Storage } from "../../backend/index.js";
import { saveSafetensors, writeFileAtomic } from "../../io/index.js";
import { UsageError } from "../../support/errors.js";
import { parseOptions } from "../../support/options.js";
import type { LanguageModel } from "../decoder.js";
import { ARCHITECTURES, ropeOf, type LlamaConfig } from "../llama-config.js";
import { ropeTypeOf } from "../rope-scaling.js";
import { asJson, saveCompanions, type Companions } from "./companions.js";
import { CONFIG_FILE } from "./folder.js";
import { dtypeSchema } from "./load.js";
import { INDEX_FILE, WEIGHTS_FILE } from "./weight-files.js";

export const saveOptions = z.strictObject({
  dtype: dtypeSchema.default("auto").describe("How weights are saved. auto keeps each as it is."),
  maxShardMb: z.number().positive().default(5000).describe("Weights past this many megabytes go into further files."),
});

export type SaveOptions = z.input<typeof saveOptions>;

const WEIGHT_FILES = /^model(-\d{5}-of-\d{5})?\.safetensors(\.index\.json)?$/;

/** In the spelling of transformers 4, which 5 reads too, and with every key whose default differs there. */
function configToSave(config: LlamaConfig, dtype: Storage): object {
  const { settings } = ropeOf(config);
  const type = ropeTypeOf(settings);
  return {
    bos_token_id: null,
    eos_token_id: null,
    ...(config.model_type !== "llama" && { sliding_window: null }),
    ...config,
    architectures: [ARCHITECTURES[config.model_type]],
    dtype,
    torch_dtype: dtype,
    rope_scaling: type === "default" ? undefined : { ...settings, rope_type: type, rope_theta: undefined },
    rope_parameters: undefined,
    transformers_version: undefined,
  };
}

function splitIntoShards(sizes: [name: string, bytes: number][], limit: number): Map<string, string[]> {
  const shards: string[][] = [];
  let used = Infinity;
  for (const [name, bytes] of sizes) {
    if (used + bytes > limit) {
      shards.push([]);
      used = 0;
    }
    shards[shards.length - 1].push(name);
    used += bytes;
  }
  const padded = (count: number) => String(count).padStart(5, "0");
  const fileName = (index: number) => `model-${padded(index + 1)}-of-${padded(shards.length)}.safetensors`;
  return new Map(shards.map((names, index) => [shards.length === 1 ? WEIGHTS_FILE : fileName(index), names]));
}

function saveWeights(
  folder: string,
  weights: Record<string, tf.Tensor>,
  { dtype, maxShardMb }: z.output<typeof saveOptions>,
): void {
  const storageFor = (name: string) => (dtype === "auto" ? storageOf(weights[name]) : dtype);
  const sizes = Object.entries(weights).map(([name, { size }]): [string, number] => [
    name,
    size * BYTES_PER_VALUE[storageFor(name)],
  ]);
  const shards = splitIntoShards(sizes, maxShardMb * 1e6);
  for (const [file, names] of shards) {
    tf.tidy(() => {
      const tensors = Object.fromEntries(names.map((name) => [name, toStorage(weights[name], storageFor(name))]));
      saveSafetensors(join(folder, file), tensors, { format: "pt" });
    });
  }
  const written = [...shards.keys()];
  if (shards.size > 1) {
    const metadata = { total_size: sizes.reduce((total, [, bytes]) => total + bytes, 0) };
    const places = [...shards].flatMap(([file, names]) => names.map((name) => [name, file]));
    writeFileAtomic(join(folder, INDEX_FILE), asJson({ metadata, weight_map: Object.fromEntries(places) }));
    written.push(INDEX_FILE);
  }
  // An earlier save in another layout would be read in place of this one.
  for (const name of readdirSync(folder)) if (WEIGHT_FILES.test(name) && !written.includes(name)) rmSync(join(folder, name));
}

/** The weights under the names that transformers knows. */
const plainWeights = (model: LanguageModel): Record<string, tf.Tensor> => model.stateDict();

/** Writes a folder that transformers loads. */
export function saveFolder(model: LanguageModel, folder: string, companions: Companions, options?: SaveOptions): void {
  const settings = parseOptions("savePretrained", saveOptions, options);
  if (typeof folder !== "string" || folder === "") throw new UsageError("savePretrained needs the path of a folder.");
  const weights = plainWeights(model);
  saveWeights(folder, weights, settings);
  saveCompanions(folder, companions, model.config.vocab_size);
  const dtype = settings.dtype === "auto" ? storageOf(model.model.norm.weight) : settings.dtype;
  writeFileAtomic(join(folder, CONFIG_FILE), asJson(configToSave(model.config, dtype)));
}
