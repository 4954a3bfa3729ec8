/** What is remembered about a model once it has been split. */
import * as tf from "@tensorflow/tfjs";
import { hasChange } from "../../nn/changes.js";
import type { Module } from "../../nn/index.js";
import { joinPath } from "../../nn/names.js";
import { isParameter } from "../../nn/variables.js";
import { UsageError } from "../../support/errors.js";
import type { Communicator } from "../communication/communicator.js";
import type { ShardLayout } from "../communication/shard-layout.js";
import type { ModelPlan, Placement } from "../planning/model-plan.js";
import { weightOf, type RuledLayer } from "../planning/rules.js";
import { hasMet } from "./later-group.js";
import { ADAPTER_FIELDS } from "./shapes.js";
import { SliceLayout } from "./slice-layout.js";

export interface Sharding {
  group: Communicator;
  plan: ModelPlan;
  layer: RuledLayer;
}

/** By layer, so that it holds wherever the model's parts are put afterwards. */
export const shardings = new WeakMap<Module, Sharding>();

/** How the model has been split, if it has. */
export function shardingOf(model: Module): Sharding | undefined {
  return model
    .namedModules()
    .map(([, module]) => shardings.get(module))
    .find(Boolean);
}

/** The [outputs, inputs] of a split linear layer's whole weight. */
export function wholeShapeOf(module: Module): number[] | undefined {
  const layer = shardings.get(module)?.layer;
  return layer && (layer.tensors.weight?.shape ?? layer.tensors.kernel?.shape.toReversed());
}

/** Replaces a variable with this rank's slice of it, and frees the whole. */
export function ownSlice(whole: tf.Variable, layout: SliceLayout): tf.Variable {
  const slice = tf.tidy(() => tf.variable(layout.take(whole)));
  if (isParameter(whole)) isParameter(slice);
  slice.trainable = whole.trainable;
  whole.dispose();
  return slice;
}

/** Of an adapter's two matrices, the one on the side where its layer is cut is cut likewise. The other stays whole. */
function adapterCut(module: Module, { plan, layer }: Sharding): { field: string; placement: Placement } {
  const axis = layer.style === "column" || layer.style === "vocabulary" ? 0 : 1;
  const field = axis === 0 ? "lora_B" : "lora_A";
  const shape = (Reflect.get(module, field) as tf.Variable).shape.with(axis, wholeShapeOf(module)![axis]);
  const slices = plan.placements.get(weightOf(layer).name)!.slices.map(({ ranges }) => ({ axis, ranges }));
  return { field, placement: { shape, slices } };
}

/** Cuts the whole adapter of a layer that is split, whichever of the two came first. */
export function keepAdapterSlices(module: Module): void {
  const sharding = shardings.get(module);
  if (!sharding || sharding.layer.style === "shared" || !hasChange(module, "adapter")) return;
  const { field, placement } = adapterCut(module, sharding);
  Reflect.set(module, field, ownSlice(Reflect.get(module, field), new SliceLayout(field, placement, sharding.group)));
}

/** Gives every rank the first one's values of a new variable. In a group that has yet to meet, the Trainer will. */
export function agreeOn(module: Module, variable: tf.Variable): void {
  const group = shardings.get(module)?.group;
  if (group && hasMet(group)) tf.tidy(() => variable.assign(group.broadcast(variable)));
}

/** For what quantization makes of a shard: each rank has scales of its own, which belong to no whole tensor. */
function withoutWhole(name: string): ShardLayout {
  const refuse = (): never => {
    throw new UsageError(
      `"${name}" is quantized and differs between ranks, so it cannot be saved or loaded. ` +
        "Save and load a split model before it is quantized.",
    );
  };
  return { gather: refuse, take: refuse };
}

/** Nothing for a variable that is whole. */
function layoutOf(module: Module, sharding: Sharding, field: string, name: string): ShardLayout | undefined {
  const { group, plan, layer } = sharding;
  if (hasChange(module, "adapter") && ADAPTER_FIELDS.includes(field)) {
    const cut = adapterCut(module, sharding);
    return cut.field === field ? new SliceLayout(name, cut.placement, group) : undefined;
  }
  if (hasChange(module, "quantized") && /^(weight|kernel)/.test(field)) return withoutWhole(name);
  const planned = layer.tensors[field];
  if (!planned) {
    throw new UsageError(
      `"${name}" was added to a layer that had been split, so its gradient would be wrong. Use addLora, or strategy "ddp".`,
    );
  }
  const placement = plan.placements.get(planned.name);
  return placement && new SliceLayout(name, placement, group);
}

/** The variables of which this rank holds only a part. */
export function layoutsOf(model: Module): Map<tf.Variable, ShardLayout> {
  const layouts = new Map<tf.Variable, ShardLayout>();
  for (const [path, module] of model.namedModules()) {
    const sharding = shardings.get(module);
    if (!sharding || sharding.layer.style === "shared") continue;
    for (const [name, variable] of [...module.namedParameters(), ...module.namedBuffers()]) {
      const layout = layoutOf(module, sharding, name.split(".").at(-1) as string, joinPath(path, name));
      if (layout && !layouts.has(variable)) layouts.set(variable, layout);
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
