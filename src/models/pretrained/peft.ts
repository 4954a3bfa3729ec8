/** Reads LoRA adapters in PEFT's layout. */
import { existsSync } from "node:fs";
import { join, resolve } from "node:path";
import * as tf from "@tensorflow/tfjs";
import { z } from "zod";
import { SafetensorsFile } from "../../io/index.js";
import { readJsonObject } from "../../io/json.js";
import { Module } from "../../nn/index.js";
import { listNames } from "../../nn/names.js";
import { addAdapters, namedAdapters, removeAdapters } from "../../quantization/lora/adapters.js";
import { countHolders } from "../../quantization/tensors/layers.js";
import { UsageError } from "../../support/errors.js";
import { parseOptions } from "../../support/options.js";
import { CONFIG_FILE } from "./folder.js";

export const ADAPTER_CONFIG_FILE = "adapter_config.json";
export const ADAPTER_WEIGHTS_FILE = "adapter_model.safetensors";
export const PEFT_PREFIX = "base_model.model.";

const configSchema = z.looseObject({
  peft_type: z.literal("LORA", "only LORA is supported"),
  base_model_name_or_path: z.string().nullish(),
  revision: z.string().nullish(),
  lora_alpha: z.number().positive().default(8),
  lora_dropout: z.number().min(0).lt(1).default(0),
  use_rslora: z.boolean().nullish(),
  alpha_pattern: z.record(z.string(), z.number().positive()).nullish(),
  // The others, such as PiSSA, change the base weights as they start.
  init_lora_weights: z
    .literal([true, false, "gaussian", "eva", "orthogonal"], "convert it to plain LoRA in PEFT")
    .optional(),
});

/** Variants that compute something other than base(x) + scale · x Aᵀ Bᵀ. */
const VARIANTS =
  /^(use_(?!rslora)\w+|lora_bias|layer_replication|trainable_token_indices|target_parameters|alora_\w+|(?!eva|loftq|megatron|runtime|corda)\w+_config)$/;

/** Whether a folder holds adapters, and no model of its own. */
export const isAdapterFolder = (folder: string): boolean =>
  existsSync(join(folder, ADAPTER_CONFIG_FILE)) && !existsSync(join(folder, CONFIG_FILE));

function readAdapterConfig(folder: string) {
  const path = join(folder, ADAPTER_CONFIG_FILE);
  const config = parseOptions(path, configSchema, readJsonObject(path));
  const variant = Object.keys(config).find((key) => VARIANTS.test(key) && config[key] && String(config[key]) !== "");
  if (variant)
    throw new UsageError(
      `${path} sets ${variant}, which is not supported. Merge the adapter in PEFT, and load the result.`,
    );
  return config;
}

/** The model that a folder's adapters were trained on. A relative path may start here or at the folder's parent. */
export function baseOfAdapter(folder: string): { pretrained: string; revision?: string } {
  const { base_model_name_or_path: base, revision } = readAdapterConfig(folder);
  if (!base) {
    throw new UsageError(
      `${join(folder, ADAPTER_CONFIG_FILE)} names no base model. Give it as pretrained, and this folder as adapter.`,
    );
  }
  const beside = resolve(folder, "..", base);
  const pretrained = !existsSync(base) && existsSync(beside) ? beside : base;
  return { pretrained, revision: existsSync(pretrained) ? undefined : (revision ?? undefined) };
}

/** PEFT takes each key as a regular expression for the end of a layer's path. Those that are just names are read. */
function alphaOf(layer: string, config: z.output<typeof configSchema>): number {
  const matching = Object.entries(config.alpha_pattern ?? {}).find(([key]) => {
    const name = key.replaceAll("\\.", ".").replace(/^\^/, "");
    if (!/^[\w.]+$/.test(name))
      throw new UsageError(`alpha_pattern has the expression "${key}". Write out the layers' names.`);
    return layer === name || (!key.startsWith("^") && layer.endsWith(`.${name}`));
  });
  return matching?.[1] ?? config.lora_alpha;
}

/** Each tensor of the file under its name in the model, which has its adapters by now. */
function readState(file: SafetensorsFile, model: Module): Record<string, tf.Tensor> {
  const [variables, holders] = [new Map(model.namedParameters()), countHolders(model)];
  const entries = file.names.flatMap((saved) => {
    const name = saved.replace(PEFT_PREFIX, "").replace(/(\.lora_[AB])\.weight$/, "$1");
    const [tensor, variable] = [file.read(saved), variables.get(name) ?? model.stateDict()[name]];
    const isSame = () =>
      tf.util.arraysEqual(tensor.shape, variable.shape) && tf.all(tf.equal(tensor, variable)).dataSync()[0];
    // PEFT saves the embeddings whenever they might have changed.
    if (variable && !name.includes(".lora_") && isSame()) return [];
    if ((holders.get(variable as tf.Variable) ?? 0) > 1) {
      throw new UsageError(
        `${file.path} changes "${name}", which this model shares between two layers. Merge the adapter in PEFT.`,
      );
    }
    return [[name, tensor] as const];
  });
  const stray = entries.map(([name]) => name).filter((name) => !variables.has(name));
  if (stray.length === 0) return Object.fromEntries(entries);
  throw new UsageError(
    `${file.path} holds ${listNames(stray, 3)}, for which this model has no place. Use the adapter's own base model.`,
  );
}

/**
 * Gives a model the LoRA adapters of a PEFT folder, in place, and returns it. What the folder holds can go on training,
 * and the rest is frozen. If the folder is refused, the model is as it was.
 */
export function loadAdapter<M extends Module>(model: M, folder: string): M {
  if (!(model instanceof Module)) throw new UsageError("loadAdapter needs a model, and then the adapter's folder.");
  if (namedAdapters(model).length > 0) throw new UsageError("This model has adapters already. Call mergeLora first.");
  const config = readAdapterConfig(folder);
  const path = join(folder, ADAPTER_WEIGHTS_FILE);
  if (!existsSync(path) && existsSync(join(folder, "adapter_model.bin"))) {
    throw new UsageError(
      `${folder} has only adapter_model.bin, a pickle, which is never read. Save it with safe_serialization=True.`,
    );
  }
  const file = SafetensorsFile.open(path);
  try {
    const adapters = file.names.flatMap((name) => {
      if (!name.endsWith(".lora_A.weight")) return [];
      const [layer, [rank]] = [name.replace(PEFT_PREFIX, "").replace(".lora_A.weight", ""), file.info(name).shape];
      const alpha = alphaOf(layer, config) * (config.use_rslora ? Math.sqrt(rank) : 1);
      return [[layer, { rank, alpha, dropout: config.lora_dropout }] as const];
    });
    if (adapters.length === 0) throw new UsageError(`${path} holds no LoRA weights of a linear layer.`);
    addAdapters(model, Object.fromEntries(adapters));
    tf.tidy(() => {
      const state = readState(file, model);
      const half = adapters.find(([layer]) => !(`${layer}.lora_B` in state));
      if (half) throw new UsageError(`${path} lacks the lora_B of ${half[0]}. Copy it again.`);
      model.loadStateDict(state, { strict: false });
      model.freeze().unfreeze(Object.keys(state));
    });
    return model;
  } catch (error) {
    removeAdapters(model);
    throw error;
  } finally {
    file.close();
  }
}
