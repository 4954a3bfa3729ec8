/** A model's LoRA adapters alone, in the layout that PEFT loads. */
import { join } from "node:path";
import * as tf from "@tensorflow/tfjs";
import { toStorage } from "../backend/index.js";
import type { Tokenizer } from "../data/index.js";
import { shardingOf } from "../distributed/tensor-parallel/sharding.js";
import { saveSafetensors, writeFileAtomic } from "../io/index.js";
import { Backbone, origins } from "../models/families/backbone.js";
import type { ModelConfig } from "../models/families/index.js";
import { familyOf } from "../models/families/registry.js";
import { snapshotOrigin } from "../models/hub/cache.js";
import { CausalLM } from "../models/index.js";
import { asJson, saveCompanions } from "../models/pretrained/companions.js";
import { endTokensOf, readGenerationConfig } from "../models/pretrained/generation-config.js";
import { ADAPTER_CONFIG_FILE, ADAPTER_WEIGHTS_FILE, PEFT_PREFIX } from "../models/pretrained/peft.js";
import { Classifier } from "../models/tasks/classifier.js";
import { TASK_FILE } from "../models/tasks/task-file.js";
import { BatchNorm2d, Module } from "../nn/index.js";
import { listNames, parentPath } from "../nn/names.js";
import { namedAdapters } from "../quantization/lora/adapters.js";
import { countHolders, quantizedWeightOf } from "../quantization/tensors/layers.js";
import { UsageError, warnOnce } from "../support/errors.js";

/** PEFT adapts every layer whose path ends in one of these. Short names are used where they choose the same layers. */
function targetNames(model: Module, adapted: string[]): string[] {
  const lastPart = (path: string) => path.slice(path.lastIndexOf(".") + 1);
  const short = new Set(adapted.map(lastPart));
  const chosen = model.namedModules().filter(([path]) => short.has(lastPart(path)));
  return chosen.length === adapted.length ? [...short] : adapted;
}

/** The layers that train in full beside the adapters, such as a classifier's head. PEFT wants all of their weights. */
function trainedLayers(model: Module): string[] {
  const holders = countHolders(model);
  const trained = model.namedParameters().filter(([name, { trainable }]) => trainable && !/\.lora_[AB]$/.test(name));
  const unfit = trained.filter(([name, variable]) => holders.get(variable) !== 1 || name.includes(".base_layer."));
  if (unfit.length === 0) return [...new Set(trained.map(([name]) => parentPath(name)))];
  throw new UsageError(
    `PEFT cannot hold ${listNames(
      unfit.map(([name]) => name),
      3,
    )}, which trained and is shared or under an adapter. Export the merged model.`,
  );
}

function checkExportable(model: Module): void {
  const refuse = (problem: string) => {
    throw new UsageError(`This model cannot be saved as PEFT adapters. ${problem}`);
  };
  if (!(model instanceof Module) || namedAdapters(model).length === 0)
    refuse("It has none: train it with lora, or use the format hf.");
  if (model instanceof Classifier && (model.labels.mean !== 0 || model.labels.std !== 1)) {
    refuse("Its head predicts standardized amounts, which PEFT would not convert. Export the merged model.");
  }
  if (shardingOf(model)) refuse("It is split among ranks. Export its run, with one process.");
  if (model.namedModules().some(([, part]) => part instanceof BatchNorm2d)) {
    refuse("Training changed the statistics of its batch norms too. Export the merged model.");
  }
}

function adapterSettings(model: Module) {
  const adapters = namedAdapters(model);
  const [[, { settings: usual }]] = adapters;
  const exceptions = (key: "rank" | "alpha") =>
    Object.fromEntries(
      adapters.flatMap(([path, { settings }]) => (settings[key] === usual[key] ? [] : [[path, settings[key]]])),
    );
  return {
    r: usual.rank,
    lora_alpha: usual.alpha,
    lora_dropout: usual.dropout,
    rank_pattern: exceptions("rank"),
    alpha_pattern: exceptions("alpha"),
    target_modules: targetNames(
      model,
      adapters.map(([path]) => path),
    ),
  };
}

/** Writes adapter_config.json and adapter_model.safetensors, with the tokenizer. The base model is only named. */
export function exportPeft(model: Module, folder: string): void {
  if (typeof folder !== "string" || folder === "") throw new UsageError("exportPeft needs the path of a folder.");
  checkExportable(model);
  const backbone = model.namedModules().find(([, part]) => part instanceof Backbone)?.[1] as Backbone | undefined;
  const base = backbone && origins.get(backbone)?.folder;
  if (!base)
    throw new UsageError("PEFT puts adapters on a pretrained model, and this one has none. Use the format hf.");
  const config: ModelConfig = backbone.config;
  const family = familyOf(config);
  const [adapters, whole, hub] = [namedAdapters(model), trainedLayers(model), snapshotOrigin(base)];
  const isLanguageModel = model instanceof CausalLM;

  tf.tidy(() => {
    const saved = model.namedParameters().flatMap(([name, variable]) => {
      if (/\.lora_[AB]$/.test(name)) return [[`${PEFT_PREFIX}${name}.weight`, toStorage(variable, "float32")]];
      if (!whole.includes(parentPath(name))) return [];
      return [[PEFT_PREFIX + name, family.weights?.transposed?.test(name) ? tf.transpose(variable) : variable]];
    });
    saveSafetensors(join(folder, ADAPTER_WEIGHTS_FILE), Object.fromEntries(saved), { format: "pt" });
  });
  if (family.input === "text") {
    const tokenizer = Reflect.get(model, "tokenizer") as Tokenizer | undefined;
    saveCompanions(
      folder,
      { tokenizer, generation: isLanguageModel ? model.generationConfig : undefined },
      config.vocab_size,
    );
  }
  if (model instanceof Classifier) writeFileAtomic(join(folder, TASK_FILE), model.taskFile());
  const description = {
    peft_type: "LORA",
    task_type: isLanguageModel ? "CAUSAL_LM" : family.input === "text" && model !== backbone ? "SEQ_CLS" : null,
    base_model_name_or_path: hub?.name ?? base,
    revision: hub?.revision ?? null,
    ...adapterSettings(model),
    modules_to_save: whole.length > 0 ? whole : null,
    fan_in_fan_out: adapters.some(([path]) => family.weights?.transposed?.test(`${path}.weight`)),
    bias: "none",
    inference_mode: true,
  };
  writeFileAtomic(join(folder, ADAPTER_CONFIG_FILE), asJson(description));

  if (adapters.some(([, layer]) => quantizedWeightOf(layer))) {
    warnOnce("The adapters were trained over quantized weights. Over the original ones, results differ a little.");
  }
  if (isLanguageModel && model.endTokens.some((id) => !endTokensOf(readGenerationConfig(base)).includes(id))) {
    warnOnce(
      `PEFT takes its end tokens from the base model. Give its generate eos_token_id=[${model.endTokens.join(", ")}].`,
    );
  }
}
