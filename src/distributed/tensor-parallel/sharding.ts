/** What is remembered about a model once it has been split. */
import * as tf from "@tensorflow/tfjs";
import type { Module } from "../../nn/index.js";
import { isWithin } from "../../nn/names.js";
import { UsageError } from "../../support/errors.js";
import type { Communicator } from "../communication/communicator.js";
import type { ShardLayout } from "../communication/shard-layout.js";
import type { ModelPlan } from "../planning/model-plan.js";
import { SliceLayout } from "./slice-layout.js";

export interface Sharding {
  group: Communicator;
  plan: ModelPlan;
}

export const shardings = new WeakMap<Module, Sharding>();

/** How the model, or a module inside it, has been split. */
export function shardingOf(model: Module): Sharding | undefined {
  return model
    .namedModules()
    .map(([, module]) => shardings.get(module))
    .find(Boolean);
}

/** For what quantization adds to a shard: each rank has scales of its own, which belong to no whole tensor. */
function withoutWhole(name: string): ShardLayout {
  const refuse = (): never => {
    throw new UsageError(
      `"${name}" was made after the model was split and differs between ranks, so it cannot be saved or loaded. ` +
        "Save and load the model before it is quantized.",
    );
  };
  return { gather: refuse, take: refuse };
}

function addLayouts(layouts: Map<tf.Variable, ShardLayout>, module: Module, { group, plan }: Sharding): void {
  const known = new Set(plan.layers.flatMap(({ tensors }) => Object.values(tensors).map((tensor) => tensor?.name)));
  for (const [name, variable] of [...module.namedParameters(), ...module.namedBuffers()]) {
    const placement = plan.placements.get(name);
    if (placement) layouts.set(variable, new SliceLayout(name, placement, group));
    if (known.has(name) || !plan.layers.some(({ path }) => isWithin(name, path))) continue;
    if (variable.trainable) {
      throw new UsageError(
        `"${name}" was added to a layer that had been split, so its gradient would be wrong. Train adapters with strategy "ddp".`,
      );
    }
    layouts.set(variable, withoutWhole(name));
  }
}

/** The variables of which this rank holds only a part. */
export function layoutsOf(model: Module): Map<tf.Variable, ShardLayout> {
  const layouts = new Map<tf.Variable, ShardLayout>();
  for (const [, module] of model.namedModules()) {
    const sharding = shardings.get(module);
    if (sharding) addLayouts(layouts, module, sharding);
  }
  return layouts;
}

/** The state dict of the unsplit model, as new tensors. Every rank of the group calls it, and gets all of them. */
export function wholeStateDict(model: Module): Record<string, tf.Tensor> {
  const layouts = layoutsOf(model);
  const whole = (tensor: tf.Tensor) => layouts.get(tensor as tf.Variable)?.gather(tensor) ?? tf.clone(tensor);
  return tf.tidy(() => Object.fromEntries(Object.entries(model.stateDict()).map(([name, t]) => [name, whole(t)])));
}
