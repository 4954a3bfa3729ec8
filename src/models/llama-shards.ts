/** How a Llama is split among ranks, worked out from its config alone. */
import { z } from "zod";
import { planModel, type ModelPlan } from "../distributed/planning/model-plan.js";
import { planningOptions, type PlanningOptions } from "../distributed/planning/plan-shards.js";
import type { LayerShape, ShardRule } from "../distributed/planning/rules.js";
import { checkRunnable, connectShards, groupSchema } from "../distributed/tensor-parallel/shard-module.js";
import { Module, type RMSNorm } from "../nn/index.js";
import { buildLayers, type LanguageModel } from "./decoder.js";
import type { LlamaConfig } from "./llama-config.js";
import { paddingIndexOf } from "./parts.js";

export function llamaRules({ num_key_value_heads: heads }: LlamaConfig): ShardRule[] {
  return [
    { match: ["*.q_proj", "*.k_proj", "*.v_proj"], style: "column", heads },
    { match: ["*.gate_proj", "*.up_proj"], style: "column" },
    { match: ["*.o_proj", "*.down_proj"], style: "row" },
    { match: ["model.embed_tokens", "lm_head"], style: "vocabulary" },
  ];
}

/** Builds the model out of parts that only note their shapes. */
function llamaShapes(config: LlamaConfig, bytesPerValue: number): LayerShape[] {
  const { vocab_size: vocabulary, hidden_size: width } = config;
  const layers: LayerShape[] = [];
  const tensor = (name: string, ...shape: number[]) => ({ name, shape, bytesPerValue });
  const note = (layer: LayerShape) => (layers.push(layer), {} as RMSNorm);
  const table = tensor("model.embed_tokens.weight", vocabulary, width);
  buildLayers(config, {
    embedding: (path) =>
      note({ path, kind: "Embedding", tensors: { weight: table }, paddingIdx: paddingIndexOf(config) }),
    tiedHead: (path) => note({ path, kind: "Linear", tensors: { weight: table } }),
    norm: (path) => note({ path, kind: "RMSNorm", tensors: { weight: tensor(`${path}.weight`, width) } }),
    linear(path, inputs, outputs, hasBias) {
      const bias = hasBias ? tensor(`${path}.bias`, outputs) : undefined;
      return note({ path, kind: "Linear", tensors: { weight: tensor(`${path}.weight`, outputs, inputs), bias } });
    },
  });
  return layers;
}

export function planLlama(config: LlamaConfig, ranks: number, options: PlanningOptions, bytesPerValue = 4): ModelPlan {
  return planModel(llamaShapes(config, bytesPerValue), llamaRules(config), ranks, options);
}

export const shardedLoadOptions = planningOptions.extend({ group: groupSchema });

/** What a loader needs to read only this rank's slices, and to make a split model of them. */
export function shardedLoad(config: LlamaConfig, { group, ...planning }: z.output<typeof shardedLoadOptions>) {
  const plan = planLlama(config, group.size, planning);
  checkRunnable(plan);
  const savedAs = (name: string) =>
    name === "lm_head.weight" && config.tie_word_embeddings ? "model.embed_tokens.weight" : name;
  return {
    slice: (name: string) => plan.placements.get(savedAs(name))?.slices[group.rank],
    connect(layers: Pick<LanguageModel, "model" | "lm_head">): void {
      const root = Object.assign(new Module(), { model: layers.model, lm_head: layers.lm_head });
      connectShards(root, plan, group);
      layers.lm_head = root.lm_head;
    },
  };
}
