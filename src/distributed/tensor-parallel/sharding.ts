/** What is remembered about a model once it has been split. */
import * as tf from "@tensorflow/tfjs";
import { contentsOf } from "../../nn/contents.js";
import { Module } from "../../nn/index.js";
import { UsageError } from "../../support/errors.js";
import type { Communicator } from "../communication/communicator.js";
import type { ShardLayout } from "../communication/shard-layout.js";
import type { ModelPlan } from "../planning/model-plan.js";
import type { RuledLayer } from "../planning/rules.js";
import { SliceLayout } from "./slice-layout.js";

export interface Sharding {
  group: Communicator;
  plan: ModelPlan;
  layer: RuledLayer;
}

/** By parallel layer, so that it holds wherever the model's parts are put afterwards. */
export const shardings = new WeakMap<object, Sharding>();

function splitLayers(model: Module): [path: string, Sharding][] {
  const { modules, holders } = contentsOf(model, (value) => value instanceof Module);
  return [...modules].flatMap(([path, module]): [string, Sharding][] => {
    const sharding = shardings.get(holders.get(module)?.[0].holder ?? module);
    return sharding ? [[path, sharding]] : [];
  });
}

/** How the model has been split, if it has. */
export function shardingOf(model: Module): Sharding | undefined {
  return splitLayers(model)[0]?.[1];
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

/** The variables of which this rank holds only a part. */
export function layoutsOf(model: Module): Map<tf.Variable, ShardLayout> {
  const layouts = new Map<tf.Variable, ShardLayout>();
  const variables = [...model.namedParameters(), ...model.namedBuffers()];
  for (const [path, { group, plan, layer }] of splitLayers(model)) {
    if (layer.style === "shared") continue;
    for (const [name, variable] of variables.filter(([name]) => name.startsWith(`${path}.`))) {
      const planned = layer.tensors[name.slice(path.length + 1)];
      const placement = planned && plan.placements.get(planned.name);
      if (placement) layouts.set(variable, new SliceLayout(name, placement, group));
      if (planned) continue;
      if (variable.trainable) {
        throw new UsageError(
          `"${name}" was added to a layer that had been split, so its gradient would be wrong. Train adapters with strategy "ddp".`,
        );
      }
      layouts.set(variable, withoutWhole(name));
    }
  }
  return layouts;
}

/** The state dict of the unsplit model, as new tensors. Every rank of the group calls it, and gets all of them. */
export function wholeStateDict(model: Module): Record<string, tf.Tensor> {
  const layouts = layoutsOf(model);
  const whole = (tensor: tf.Tensor) => layouts.get(tensor as tf.Variable)?.gather(tensor) ?? tf.clone(tensor);
  return tf.tidy(() => Object.fromEntries(Object.entries(model.stateDict()).map(([name, t]) => [name, whole(t)])));
}
