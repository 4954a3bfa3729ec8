/** Splits a model in place, by its plan. */
import * as tf from "@tensorflow/tfjs";
import { z } from "zod";
import { Embedding, Linear, type Module } from "../../nn/index.js";
import { isParameter } from "../../nn/variables.js";
import { UsageError } from "../../support/errors.js";
import { parseOptions } from "../../support/options.js";
import type { Communicator } from "../communication/communicator.js";
import { planModel, type ModelPlan } from "../planning/model-plan.js";
import { planningOptions } from "../planning/plan-shards.js";
import { refusePlan, rulesSchema, weightOf, type RuledLayer } from "../planning/rules.js";
import { startOf } from "../sizes.js";
import { LinearAllreduce, LinearLayer, LmHeadLinearAllreduce, ScopedLinearAllReduce, SharedLayer } from "./linear.js";
import { ownRules, ownVariables, shapesOf } from "./shapes.js";
import { shardingOf, shardings } from "./sharding.js";
import { SliceLayout } from "./slice-layout.js";
import { VocabParallelEmbedding, VocabParallelHead } from "./vocabulary.js";

export const shardingOptions = planningOptions.extend({
  plan: rulesSchema.optional().describe("Which layers to split, and how. The built-in models have their own plans."),
});
export type ShardingOptions = z.input<typeof shardingOptions>;

export const groupSchema = z.custom<Communicator>(
  (value) => typeof (value as Communicator | undefined)?.allReduce === "function",
  "expected a group of ranks, such as joinWorld() gives",
);

/** Refuses a plan that can be printed but not run. */
export function checkRunnable({ splits }: ModelPlan): void {
  if (splits.length === 0) refusePlan("it splits no layer. Add column and row rules.");
  const starved = splits.find(({ sizes }) => sizes.includes(0));
  if (!starved) return;
  refusePlan(
    `DeepSpeed's placement splits "${starved.name}" as ${starved.sizes.join(", ")}, which leaves a rank with nothing. ` +
      'Use fewer devices, a smaller grain or the policy "balanced".',
  );
}

function wrap(inner: Module, layer: RuledLayer, plan: ModelPlan, group: Communicator): Module {
  const { style, paddingIdx } = layer;
  if (style === "shared") return new SharedLayer(inner as SharedLayer["inner"], group);
  const { name } = weightOf(layer);
  const { sizes } = new SliceLayout(name, plan.placements.get(name)!, group);
  if (inner instanceof Embedding) {
    const local = (paddingIdx ?? -1) - startOf(sizes, group.rank);
    Object.assign(inner, { paddingIdx: local >= 0 && local < sizes[group.rank] ? local : undefined });
    return new VocabParallelEmbedding(inner, group, sizes);
  }
  const linear = inner as Linear;
  if (style === "vocabulary") return new VocabParallelHead(linear, group, sizes);
  if (style === "hidden") return new LmHeadLinearAllreduce(linear, group, sizes);
  return new { column: LinearLayer, row: LinearAllreduce, scoped_row: ScopedLinearAllReduce }[style](linear, group);
}

/** Adds the communication to a model whose layers already hold this rank's slices. */
export function connectShards(model: Module, plan: ModelPlan, group: Communicator): void {
  const modules = new Map(model.namedModules());
  for (const layer of plan.layers) {
    const parallel = wrap(modules.get(layer.path) as Module, layer, plan, group);
    model.replaceModule(layer.path, parallel);
    shardings.set(parallel, { group, plan, layer });
  }
}

/** One variable at a time, so that memory only falls. */
function keepOwnSlices(model: Module, plan: ModelPlan, group: Communicator): void {
  const modules = new Map(model.namedModules());
  const slices = new Map<tf.Variable, tf.Variable>();
  for (const { path, tensors } of plan.layers) {
    const layer = modules.get(path) as Module;
    for (const [field, whole] of ownVariables(layer)) {
      const name = tensors[field]?.name as string;
      const placement = plan.placements.get(name);
      if (placement && !slices.has(whole)) {
        const slice = tf.tidy(() => tf.variable(new SliceLayout(name, placement, group).take(whole)));
        if (isParameter(whole)) isParameter(slice);
        slice.trainable = whole.trainable;
        slices.set(whole, slice);
        whole.dispose();
      }
      Reflect.set(layer, field, slices.get(whole) ?? whole);
    }
    if (layer instanceof Embedding) Object.assign(layer, { numEmbeddings: layer.weight.shape[0] });
    if (layer instanceof Linear) {
      Object.assign(layer, { outFeatures: layer.weight.shape[0], inFeatures: layer.weight.shape[1] });
    }
  }
}

/**
 * Leaves each rank of `group` with its share of the model, which must have the same weights on all of them.
 * Parameters keep their names but become new variables, so make the optimizer afterwards.
 */
export function shardModule<M extends Module>(model: M, group: Communicator, options?: ShardingOptions): M {
  const { plan: rules, ...planning } = parseOptions("shardModule", shardingOptions, options);
  parseOptions("shardModule", z.object({ group: groupSchema }), { group });
  const earlier = shardingOf(model);
  if (earlier) {
    throw new UsageError(`${model.constructor.name} is already split over ${earlier.group.size} ranks. Build it anew.`);
  }
  const plan = planModel(shapesOf(model), rules ?? ownRules(model), group.size, planning);
  checkRunnable(plan);
  keepOwnSlices(model, plan, group);
  connectShards(model, plan, group);
  return model;
}
