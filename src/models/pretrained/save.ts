import { readdirSync, rmSync } from "node:fs";
import { join } from "node:path";
import * as tf from "@tensorflow/tfjs";
import { z } from "zod";
import { BYTES_PER_VALUE, storageOf, type Storage } from "../../backend/index.js";
import { saveSafetensors, writeFileAtomic } from "../../io/index.js";
import { warnOfUnsavedPatches } from "../../quantization/inc/saving.js";
import { exportWeights, type Export } from "../../quantization/lora/export.js";
import { UsageError } from "../../support/errors.js";
import { parseOptions } from "../../support/options.js";
import type { LanguageModel } from "../decoder.js";
import { ARCHITECTURES, ropeOf, type LlamaConfig } from "../llama-config.js";
import { ropeTypeOf } from "../rope-scaling.js";
import { asJson, saveCompanions, type Companions } from "./companions.js";
import { CONFIG_FILE } from "./folder.js";
import { dtypeSchema } from "./load.js";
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

function saveWeights(folder: string, { weights, metadata: manifest }: Export, maxShardMb: number): void {
  const sizes = Object.entries(weights).map(([name, { size, storage }]): [string, number] => [
    name,
    size * BYTES_PER_VALUE[storage],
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
    if (WEIGHT_FILES.test(name) && !written.includes(name)) rmSync(join(folder, name));
}

/** Writes a folder that transformers loads, unless its weights stay quantized. */
export function saveFolder(model: LanguageModel, folder: string, companions: Companions, options?: SaveOptions): void {
  const settings = parseOptions("savePretrained", saveOptions, options);
  if (typeof folder !== "string" || folder === "") throw new UsageError("savePretrained needs the path of a folder.");
  const dtype = settings.dtype === "auto" ? storageOf(model.model.norm.weight) : settings.dtype;
  withWholeModel(model, (whole) => {
    const exported = exportWeights(whole, settings.dtype, dtype);
    saveWeights(folder, exported, settings.maxShardMb);
    saveCompanions(folder, companions, model.config.vocab_size);
    // Quantizing a tied head gives it a weight of its own.
    const config =
      "lm_head.weight" in exported.weights ? { ...model.config, tie_word_embeddings: false } : model.config;
    writeFileAtomic(join(folder, CONFIG_FILE), asJson(configToSave(config, dtype)));
    warnOfUnsavedPatches(model, folder);
  });
}
