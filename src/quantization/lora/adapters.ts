import * as tf from "@tensorflow/tfjs";
import { z } from "zod";
import { storageOf } from "../../backend/index.js";
import { Module, type Linear } from "../../nn/index.js";
import { patternsSchema, selectPaths } from "../../nn/names.js";
import { isParameter } from "../../nn/variables.js";
import { UsageError } from "../../support/errors.js";
import { parseOptions } from "../../support/options.js";
import { countHolders, namedLinearLayers, setPlainWeight } from "../tensors/layers.js";
import { QuantizedLinear } from "../tensors/quantized-linear.js";
import { LoraLinear } from "./lora-linear.js";

export const loraOptions = z.strictObject({
  rank: z.int().positive().max(4096).default(8).describe("The inner size of each adapter."),
  alpha: z.number().positive().default(16).describe("An adapter's output is multiplied by alpha / rank."),
  dropout: z.number().min(0).lt(1).default(0).describe("Dropout on the adapters' inputs."),
  targets: patternsSchema
    .optional()
    .describe('Layers to adapt, such as "*.q_proj". By default, every linear layer but lm_head and tied ones.'),
});
export type LoraOptions = z.input<typeof loraOptions>;

type Base = Linear | QuantizedLinear;

export const namedAdapters = (model: Module): [string, LoraLinear][] =>
  model.namedModules().filter((entry): entry is [string, LoraLinear] => entry[1] instanceof LoraLinear);

function checkModule(owner: string, model: Module): void {
  if (!(model instanceof Module)) throw new UsageError(`${owner} needs an nn.Module, made of nn.Linear layers.`);
}

function chooseTargets(model: Module, targets: LoraOptions["targets"]): [string, Base][] {
  const layers = namedLinearLayers(model).filter(([name, layer]) => name && layer instanceof Module) as [
    string,
    Base,
  ][];
  const holders = countHolders(model);
  const isTied = ({ weight }: Base) =>
    holders.get(weight instanceof tf.Variable ? weight : Object.values(weight.fields)[0]) !== 1;
  if (targets === undefined) return layers.filter(([name, layer]) => !isTied(layer) && !/(^|\.)lm_head$/.test(name));
  const names = layers.map(([name]) => name);
  const selected = selectPaths("LoRA targets", names, targets);
  const chosen = layers.filter(([name]) => selected.includes(name));
  const tied = chosen.find(([, layer]) => isTied(layer));
  if (!tied) return chosen;
  throw new UsageError(
    `LoRA targets: "${tied[0]}" shares its weight, so an adapter could not be merged. Leave it out.`,
  );
}

/** Freezes the model and puts a trainable low-rank adapter beside each target layer, in place. Returns the model. */
export function addLora<M extends Module>(model: M, options?: LoraOptions): M {
  checkModule("addLora", model);
  const { targets, ...settings } = parseOptions("addLora", loraOptions, options);
  if (namedAdapters(model).length > 0) throw new UsageError("This model has adapters already. Call mergeLora first.");
  const chosen = chooseTargets(model, targets);
  if (chosen.length === 0) throw new UsageError("addLora found no nn.Linear inside the model to adapt.");
  model.freeze();
  for (const [name, layer] of chosen) model.replaceModule(name, new LoraLinear(layer, settings));
  return model;
}

/**
 * Adds each adapter into its layer's weight and removes it, in place. The model stays frozen. A plain weight keeps its
 * storage; a quantized one becomes float32, because rounding it to 8 bits again would lose most of what was learnt.
 */
export function mergeLora<M extends Module>(model: M): M {
  checkModule("mergeLora", model);
  const adapters = namedAdapters(model);
  if (adapters.length === 0) throw new UsageError("mergeLora found no adapters. Add them with addLora.");
  for (const [name, adapter] of adapters) {
    const { base_layer: base, lora_A, lora_B } = adapter;
    const old = base.weight;
    const storage = base instanceof QuantizedLinear ? "float32" : storageOf(base.weight);
    const merged = tf.tidy(() => tf.variable(adapter.mergedWeight(storage)));
    // Seen once while trainable, it is a frozen parameter and not a buffer.
    isParameter(merged);
    merged.trainable = false;
    setPlainWeight(base, merged);
    model.replaceModule(name, base);
    for (const part of [old, lora_A, lora_B]) part.dispose();
  }
  return model;
}
