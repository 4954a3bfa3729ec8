import * as tf from "@tensorflow/tfjs";
import { z } from "zod";
import { storageOf } from "../../backend/index.js";
import { hasChange, undoChange } from "../../nn/changes.js";
import { declaredHeads, isLanguageHead } from "../../nn/heads.js";
import { Conv2d, Module } from "../../nn/index.js";
import { isLinear } from "../../nn/linear-layers.js";
import { isWithin, patternsSchema, selectPaths } from "../../nn/names.js";
import { isParameter } from "../../nn/variables.js";
import { UsageError } from "../../support/errors.js";
import { parseOptions } from "../../support/options.js";
import { countHolders, quantizedWeightOf, setPlainWeight } from "../tensors/layers.js";
import { addAdapter, baseWeightOf, type AdaptedLayer, type AdapterSettings } from "./adapter.js";

export const loraOptions = z.strictObject({
  rank: z.int().positive().max(4096).default(8).describe("The inner size of each adapter."),
  alpha: z.number().positive().default(16).describe("An adapter's output is multiplied by alpha / rank."),
  dropout: z.number().min(0).lt(1).default(0).describe("Dropout on the adapters' inputs."),
  targets: patternsSchema
    .optional()
    .describe(
      'Layers to adapt, such as "*.q_proj". By default, all linear layers but the heads, or else convolutions.',
    ),
  modulesToSave: patternsSchema
    .optional()
    .describe(
      "What trains in full beside the adapters. By default, the model's heads, unless that is a language head.",
    ),
});
export type LoraOptions = z.input<typeof loraOptions>;

export const namedAdapters = (model: Module): [string, AdaptedLayer][] =>
  model.namedModules().filter((entry): entry is [string, AdaptedLayer] => hasChange(entry[1], "adapter"));

function checkModule(owner: string, model: Module): void {
  if (!(model instanceof Module)) throw new UsageError(`${owner} needs an nn.Module, made of nn.Linear layers.`);
}

const isAdaptable = (layer: Module) => isLinear(layer) || (layer instanceof Conv2d && layer.groups === 1);

function chooseTargets(model: Module, targets: LoraOptions["targets"], whole: string[]): [string, Module][] {
  const layers = model.namedModules().filter(([name, layer]) => name && isAdaptable(layer));
  const holders = countHolders(model);
  const isTied = (layer: Module) =>
    holders.get(Object.values(quantizedWeightOf(layer)?.fields ?? [baseWeightOf(layer)])[0]) !== 1;
  if (targets === undefined) {
    const spared = [...declaredHeads(model), ...whole];
    const free = layers.filter(([name, layer]) => !isTied(layer) && !spared.some((path) => isWithin(path, name)));
    const linear = free.filter(([, layer]) => isLinear(layer));
    return linear.length > 0 ? linear : free;
  }
  const names = layers.map(([name]) => name);
  const selected = selectPaths("LoRA targets", names, targets);
  const chosen = layers.filter(([name]) => selected.includes(name));
  const tied = chosen.find(([, layer]) => isTied(layer));
  if (!tied) return chosen;
  throw new UsageError(
    `LoRA targets: "${tied[0]}" shares its weight, so an adapter could not be merged. Leave it out.`,
  );
}

/** A classifier's head is small and usually fresh, so it goes on training. */
function headParameters(model: Module, adapted: [string, Module][]): tf.Variable[] {
  const heads = declaredHeads(model).filter((head) => !isLanguageHead(head) && !adapted.some(([at]) => at === head));
  const holders = countHolders(model);
  return model
    .namedParameters()
    .filter(([name, each]) => each.trainable && holders.get(each) === 1 && heads.some((head) => isWithin(name, head)))
    .map(([, parameter]) => parameter);
}

/** Freezes the model and gives each target layer a trainable low-rank adapter, in place. Returns the model. */
export function addLora<M extends Module>(model: M, options?: LoraOptions): M {
  checkModule("addLora", model);
  const { targets, modulesToSave, ...settings } = parseOptions("addLora", loraOptions, options);
  if (namedAdapters(model).length > 0) throw new UsageError("This model has adapters already. Call mergeLora first.");
  const parameters = new Map(model.namedParameters());
  const named = modulesToSave && selectPaths("LoRA modulesToSave", [...parameters.keys()], modulesToSave);
  const weights = (named || []).filter((name) => parameters.get(name)?.rank !== 1);
  const chosen = chooseTargets(model, targets, weights);
  if (chosen.length === 0) throw new UsageError("addLora found no nn.Linear or nn.Conv2d inside the model to adapt.");
  const whole = new Set(named ? named.map((name) => parameters.get(name)) : headParameters(model, chosen));
  model.freeze();
  if (whole.size > 0) model.unfreeze([...parameters].flatMap(([name, each]) => (whole.has(each) ? [name] : [])));
  for (const [, layer] of chosen) addAdapter(layer, settings);
  return model;
}

/** Gives each named layer an adapter with its own settings, as a file lists them. */
export function addAdapters(model: Module, adapters: Record<string, AdapterSettings>): void {
  const layers = new Map(model.namedModules().filter(([, layer]) => isAdaptable(layer)));
  const stray = Object.keys(adapters).find((path) => !layers.has(path));
  if (stray)
    throw new UsageError(`The model has no linear layer "${stray}" to adapt. Use the adapter's own base model.`);
  chooseTargets(model, Object.keys(adapters), []).forEach(([path, layer]) => addAdapter(layer, adapters[path]));
}

/** Drops each adapter, with what it has learned. */
export function removeAdapters(model: Module): void {
  for (const [, layer] of namedAdapters(model)) {
    const { lora_A, lora_B } = layer;
    undoChange(layer, "adapter");
    for (const part of [lora_A, lora_B]) part.dispose();
  }
}

/**
 * Adds each adapter into its layer's weight and removes it, in place. The model stays frozen. A plain weight keeps its
 * storage; a quantized one becomes float32, because rounding it to 8 bits again would lose most of what was learnt.
 */
export function mergeLora<M extends Module>(model: M): M {
  checkModule("mergeLora", model);
  const adapters = namedAdapters(model);
  if (adapters.length === 0) throw new UsageError("mergeLora found no adapters. Add them with addLora.");
  for (const [, layer] of adapters) {
    const { lora_A, lora_B } = layer;
    const old = quantizedWeightOf(layer) ?? baseWeightOf(layer);
    const merged = tf.tidy(() =>
      tf.variable(layer.mergedWeight(old instanceof tf.Variable ? storageOf(old) : "float32")),
    );
    // Seen once while trainable, it is a frozen parameter and not a buffer.
    isParameter(merged);
    merged.trainable = false;
    undoChange(layer, "adapter");
    setPlainWeight(layer, merged);
    for (const part of [old, lora_A, lora_B]) part.dispose();
  }
  return model;
}
