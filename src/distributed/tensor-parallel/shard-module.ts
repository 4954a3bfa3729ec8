/** Splits a model in place, by its plan. */
import type * as tf from "@tensorflow/tfjs";
import { z } from "zod";
import { Embedding, type Linear, type Module } from "../../nn/index.js";
import { VariableGroup } from "../../nn/variable-group.js";
import { UsageError } from "../../support/errors.js";
import { parseOptions } from "../../support/options.js";
import type { Communicator } from "../communication/communicator.js";
import { planModel, type ModelPlan } from "../planning/model-plan.js";
import { planningOptions } from "../planning/plan-shards.js";
import { refusePlan, rulesSchema, weightOf, type RuledLayer } from "../planning/rules.js";
import { startOf } from "../sizes.js";
import { LinearAllreduce, LinearLayer, LmHeadLinearAllreduce, ScopedLinearAllReduce, shareLayer } from "./linear.js";
import { ownRules, shapesOf } from "./shapes.js";
import { keepAdapterSlices, ownSlice, shardingOf, shardings } from "./sharding.js";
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

const LINEAR_STYLES = {
  column: LinearLayer,
  row: LinearAllreduce,
  scoped_row: ScopedLinearAllReduce,
  vocabulary: VocabParallelHead,
  hidden: LmHeadLinearAllreduce,
};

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

function connect(module: Module, layer: RuledLayer, plan: ModelPlan, group: Communicator): unknown {
  const { style, paddingIdx } = layer;
  if (style === "shared") return shareLayer(module, group);
  const { name } = weightOf(layer);
  const { sizes } = new SliceLayout(name, plan.placements.get(name)!, group);
  if (module instanceof Embedding) {
    const local = (paddingIdx ?? -1) - startOf(sizes, group.rank);
    const [numEmbeddings] = module.weight.shape;
    Object.assign(module, { numEmbeddings, paddingIdx: local >= 0 && local < numEmbeddings ? local : undefined });
    return new VocabParallelEmbedding(module, group, sizes);
  }
  const linear = module as Linear;
  if ("inFeatures" in linear) {
    const [outFeatures, inFeatures] = linear.weight.shape;
    Object.assign(linear, { inFeatures, outFeatures });
  }
  return new LINEAR_STYLES[style](linear, group, sizes);
}

/** Adds the communication to a model whose layers already hold this rank's slices. */
export function connectShards(model: Module, plan: ModelPlan, group: Communicator): void {
  const modules = new Map(model.namedModules());
  for (const layer of plan.layers) {
    const module = modules.get(layer.path) as Module;
    connect(module, layer, plan, group);
    shardings.set(module, { group, plan, layer });
    keepAdapterSlices(module);
  }
}

/** One variable at a time, so that memory only falls. */
function keepOwnSlices(model: Module, plan: ModelPlan, group: Communicator): void {
  const modules = new Map(model.namedModules());
  const slices = new Map<unknown, tf.Variable | VariableGroup>();
  for (const { path, tensors } of plan.layers) {
    const layer = modules.get(path) as Module;
    for (const [field, whole] of Object.entries(layer)) {
      const name = tensors[whole instanceof VariableGroup ? "weight" : field]?.name as string;
      const placement = plan.placements.get(name);
      if (!placement) continue;
      const layout = new SliceLayout(name, placement, group);
      if (!slices.has(whole) && whole instanceof VariableGroup) {
        slices.set(whole, whole.select(layout.slice));
        whole.dispose();
      }
      if (!slices.has(whole)) slices.set(whole, ownSlice(whole, layout));
      Reflect.set(layer, field, slices.get(whole));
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
