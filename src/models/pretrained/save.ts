import { existsSync, readdirSync } from "node:fs";
import { join } from "node:path";
import * as tf from "@tensorflow/tfjs";
import { z } from "zod";
import { BYTES_PER_VALUE, storageOf, type Storage } from "../../backend/index.js";
import { readTextFile, saveSafetensors, writeFileAtomic } from "../../io/index.js";
import { removeFile } from "../../io/remove.js";
import type { Module } from "../../nn/index.js";
import { warnOfUnsavedPatches } from "../../quantization/inc/saving.js";
import { exportWeights, type Export } from "../../quantization/lora/export.js";
import { manifestIn } from "../../quantization/tensors/manifest.js";
import { UsageError } from "../../support/errors.js";
import { parseOptions } from "../../support/options.js";
import type { Family, ModelConfig } from "../families/family.js";
import { familyOf } from "../families/registry.js";
import { asJson, saveCompanions, type Companions } from "./companions.js";
import { CONFIG_FILE } from "./folder.js";
import { dtypeSchema } from "./saved-weights.js";
import { withWholeModel } from "./save-split.js";
import { INDEX_FILE, QUANTIZED_PREFIX, WEIGHTS_FILE } from "./weight-files.js";

export const saveOptions = z.strictObject({
  dtype: dtypeSchema
    .default("auto")
    .describe("How weights are saved. auto keeps each as it is; any other also dequantizes."),
  maxShardMb: z.number().positive().default(5000).describe("Weights past this many megabytes go into further files."),
});

export type SaveOptions = z.input<typeof saveOptions>;

const WEIGHT_FILES = /^(quantized-)?model(-\d{5}-of-\d{5})?\.safetensors(\.index\.json)?$/;

const IMAGE_SETTINGS_FILE = "preprocessor_config.json";

/** What a folder's config.json says of its weights. */
export interface Description {
  config: ModelConfig;
  /** The class that transformers builds for them. */
  architecture: string;
}

/** What is saved beside the weights. */
export interface Extras extends Companions {
  /** Further text files, by name. */
  files?: Record<string, string>;
}

function configToSave({ config, architecture }: Description, { weights }: Export, dtype: Storage): object {
  return {
    ...(familyOf(config).configToSave?.(config) ?? config),
    // Quantizing a tied head gives it a weight of its own.
    ...("lm_head.weight" in weights && { tie_word_embeddings: false }),
    architectures: [architecture],
    dtype,
    torch_dtype: dtype,
    transformers_version: undefined,
  };
}

/** The weights in the layout in which transformers saves them. Quantized ones have a layout of their own. */
function inSavedLayout(exported: Export, model: Module, { weights: layout }: Family): Export {
  const quantized = manifestIn(exported.metadata ?? {})?.weights ?? {};
  const weights = { ...exported.weights };
  for (const [name, weight] of Object.entries(weights)) {
    if (!layout?.transposed?.test(name) || name in quantized) continue;
    weights[name] = { ...weight, make: () => tf.tidy(() => tf.transpose(weight.make())) };
  }
  for (const [name, make] of Object.entries(layout?.extra?.(model) ?? {})) {
    weights[name] = { shape: [], storage: "float32", make };
  }
  return { ...exported, weights };
}

function saveImageSettings(target: string, source: string | undefined): void {
  const [from, to] = [source && join(source, IMAGE_SETTINGS_FILE), join(target, IMAGE_SETTINGS_FILE)];
  if (from && existsSync(from)) writeFileAtomic(to, readTextFile(from));
  else removeFile(to);
}

/** That of the last norm, which no conversion changes. */
function usualStorage(model: Module): Storage {
  const norm = model.namedParameters().findLast(([name, { rank }]) => rank === 1 && name.endsWith(".weight"));
  return norm ? storageOf(norm[1]) : "float32";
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

function saveWeights(folder: string, { weights, metadata: manifest }: Export, maxShardMb: number): void {
  const sizes = Object.entries(weights).map(([name, { shape, storage }]): [string, number] => [
    name,
    tf.util.sizeFromShape(shape) * BYTES_PER_VALUE[storage],
  ]);
  const prefix = manifest ? QUANTIZED_PREFIX : "";
  const shards = new Map([...splitIntoShards(sizes, maxShardMb * 1e6)].map(([file, names]) => [prefix + file, names]));
  for (const [file, names] of shards) {
    tf.tidy(() => {
      const tensors = Object.fromEntries(names.map((name) => [name, weights[name].make()]));
      saveSafetensors(join(folder, file), tensors, manifest ?? { format: "pt" });
    });
  }
  const written = [...shards.keys()];
  if (shards.size > 1) {
    const metadata = { total_size: sizes.reduce((total, [, bytes]) => total + bytes, 0) };
    const places = [...shards].flatMap(([file, names]) => names.map((name) => [name, file]));
    writeFileAtomic(join(folder, prefix + INDEX_FILE), asJson({ metadata, weight_map: Object.fromEntries(places) }));
    written.push(prefix + INDEX_FILE);
  }
  // An earlier save in another layout would be read in place of this one.
  for (const name of readdirSync(folder))
    if (WEIGHT_FILES.test(name) && !written.includes(name)) removeFile(join(folder, name));
}

/** Writes a folder that transformers loads, unless its weights stay quantized. */
export function saveFolder(
  model: Module,
  description: Description,
  folder: string,
  extras: Extras,
  options?: SaveOptions,
): void {
  const settings = parseOptions("savePretrained", saveOptions, options);
  if (typeof folder !== "string" || folder === "") throw new UsageError("savePretrained needs the path of a folder.");
  const family = familyOf(description.config);
  const dtype = settings.dtype === "auto" ? usualStorage(model) : settings.dtype;
  withWholeModel(model, (whole) => {
    const exported = exportWeights(whole, settings.dtype, dtype);
    saveWeights(folder, inSavedLayout(exported, model, family), settings.maxShardMb);
    if (family.input === "text") saveCompanions(folder, extras, description.config.vocab_size);
    else saveImageSettings(folder, extras.folder);
    for (const [name, text] of Object.entries(extras.files ?? {})) writeFileAtomic(join(folder, name), text);
    writeFileAtomic(join(folder, CONFIG_FILE), asJson(configToSave(description, exported, dtype)));
    warnOfUnsavedPatches(model, folder);
  });
}
