/** All that Trencadis knows about a kind of model. Nothing outside a family's entry names that family. */
import type * as tf from "@tensorflow/tfjs";
import type { z } from "zod";
import type { ShardRule } from "../../distributed/planning/rules.js";
import type { Module } from "../../nn/index.js";
import type { Backbone } from "./backbone.js";
import type { ModelInputs } from "./inputs.js";

export const TASKS = ["causalLM", "sequenceClassification", "imageClassification"] as const;
export type Task = (typeof TASKS)[number];

/** Members that depend on the family, which is known only when the program runs. */
// eslint-disable-next-line @typescript-eslint/no-explicit-any
export type ByFamily = Record<string, any>;

/** The keys of a config.json, with defaults filled in. */
export interface ModelConfig extends ByFamily {
  model_type: string;
}

/** A backbone and the layers that fit it to one task. */
export interface Head<Config = ModelConfig, Layers extends object = object> {
  /** The class in transformers, such as "BertForSequenceClassification". */
  architecture: string;
  /** The fields of that class, the backbone among them. The last linear layer gives the logits. */
  build(config: Config): Layers;
  /** The logits. */
  forward(layers: Layers, inputs: ModelInputs): tf.Tensor;
  /** For the layers outside the backbone. */
  shardRules?: ShardRule[];
}

/** How llama.cpp holds a language model. */
export interface GgufLayout {
  /** Its `general.architecture`. */
  architecture: string;
  /** Keys under that name, such as "block_count". A number is a count; any other is given as `{ float }`. */
  metadata: Record<string, number | string | { float: number }>;
  /** llama.cpp's name for a weight, or undefined if it has no place for it. */
  nameOf(weight: string): string | undefined;
  /** Which of a weight's rows goes in each place, where llama.cpp keeps another order. */
  rowOrder?(weight: string, rows: number): number[] | undefined;
  /** Vectors that are not weights, by name. */
  constants?: Record<string, Float32Array>;
}

export interface Family<Config = ModelConfig> {
  /** The `model_type` of its config.json. */
  modelType: string;
  /** Whether it takes `inputIds` or `pixelValues`. */
  input: "text" | "image";
  /** The keys of config.json that it reads, with their defaults. Keys that all models have are added to it. */
  config: z.ZodObject;
  /** Checks keys against each other, and fills in those that follow from others. */
  completeConfig?(config: Config, refuse: (problem: string) => never): Config;
  /** Defaults that hold only for a config.json that is read from a file. */
  fileDefaults?: object;
  /** What to write to config.json, if not the config as it is. */
  configToSave?(config: Config): object;
  /** Common names for its own keys, such as `{ hidden_size: "n_embd" }`. */
  aliases?: Record<string, string>;
  /** What a checkpoint must agree on. By default, every key but dropout rates and the initializer's range. */
  settings?(config: Config): object;
  /** The most tokens that it is meant to read. */
  maxLength?(config: Config): number;
  backbone: {
    /** The class in transformers, such as "BertModel". */
    architecture: string;
    /** The field that holds it under a head, such as "bert". */
    field: string;
    build(config: Config): Backbone<Config>;
    /** Modules that some folders lack and some heads do not use, such as "pooler". */
    optional?: string[];
  };
  heads: Partial<Record<Task, Head<Config>>>;
  /** How saved weights differ from the modules' own. */
  weights?: {
    /** The module's name for a saved weight. */
    rename?(saved: string): string;
    /** Saved tensors that the modules have no use for. */
    ignored?: RegExp;
    /** Matrices that are saved as [in, out]. */
    transposed?: RegExp;
    /** Tensors that transformers expects and the modules do not hold. */
    extra?(model: Module): Record<string, () => tf.Tensor>;
  };
  /** How tensor parallelism splits the backbone. Without rules, it is not split. */
  shardRules?(config: Config): ShardRule[];
  /** For `export --format gguf`. It calls `refuse` for a config that llama.cpp would compute differently. */
  gguf?(config: Config, refuse: (problem: string) => never): GgufLayout;
  /** The config of a model that is small enough for tests. An image model must take 32 × 32 pixels. */
  tiny: object;
}

/** Infers the type of `layers` in `forward` from what `build` returns. */
export const defineHead = <Config, Layers extends object>(head: Head<Config, Layers>): Head<Config> => head;
