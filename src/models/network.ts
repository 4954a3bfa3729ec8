/** A family's backbone with the head for one task. Every task builds, loads and saves its layers through this. */
import { resolve } from "node:path";
import * as tf from "@tensorflow/tfjs";
import { storageOf, toStorage } from "../backend/index.js";
import type { ModelPlan } from "../distributed/planning/model-plan.js";
import type { PlanningOptions } from "../distributed/planning/plan-shards.js";
import type { ShardRule } from "../distributed/planning/rules.js";
import { Linear, Module } from "../nn/index.js";
import { isWithin, joinPath, listNames, parentPath } from "../nn/names.js";
import { initialized, withoutWeights } from "../nn/placeholders.js";
import { isParameter } from "../nn/variables.js";
import { widenWeight } from "../quantization/tensors/layers.js";
import { UsageError } from "../support/errors.js";
import { backboneRules, origins, type Backbone } from "./families/backbone.js";
import { labelsOf, maxLengthOf, parseConfig } from "./families/config.js";
import type { Head, ModelConfig, ModelInputs, ProblemType, Task } from "./families/index.js";
import "./families/index.js";
import { families, familyOf } from "./families/registry.js";
import { resolveModelSync } from "./hub/index.js";
import { checkFitsInMemory, initialize, planShardsOf, zerosFor } from "./pretrained/empty-model.js";
import { readConfig } from "./pretrained/folder.js";
import { fillFromFolder, type LoadOptions } from "./pretrained/load.js";
import { saveFolder, type Extras, type SaveOptions } from "./pretrained/save.js";

export interface NetworkOptions extends LoadOptions {
  task: Task;
  /** A name on the hub, or a folder. */
  pretrained?: string;
  /** The keys of a config.json: all of them for fresh weights, or those to change in the pretrained model's. */
  config?: object;
  /** The names of a classifier's outputs. See `setLabels`. */
  labels?: readonly string[];
  problemType?: ProblemType;
  /** Leaves it to the caller to say which layers start from random weights. */
  isQuiet?: boolean;
  /** Starts from zeros, which is much faster than random weights, because a checkpoint will fill them. */
  isFilledLater?: boolean;
}

const TASK_WORDS: Record<Task, string> = {
  causalLM: "generate text",
  sequenceClassification: "classify texts",
  imageClassification: "classify images",
};

const buildEmpty = (head: Head, config: ModelConfig): Module =>
  Object.assign(
    new Module(),
    withoutWeights(() => head.build(config)),
  );

function rulesWithHead(config: ModelConfig, head: Head): ShardRule[] {
  const { field } = familyOf(config).backbone;
  const inside = (pattern: string) => (pattern.startsWith("*") ? pattern : joinPath(field, pattern));
  const rules = backboneRules(config).map((rule) => ({ ...rule, match: [rule.match].flat().map(inside) }));
  return [...rules, ...(head.shardRules ?? [])];
}

/** How a model would be split among ranks, with its family's first head. No weight is made or read. */
export function planFor(
  config: ModelConfig,
  ranks: number,
  options: PlanningOptions,
  bytesPerValue: number,
): ModelPlan {
  const { heads, backbone } = familyOf(config);
  const [head] = Object.values(heads);
  const rules = head ? rulesWithHead(config, head) : backboneRules(config);
  const model = head ? buildEmpty(head, config) : withoutWeights(() => backbone.build(config));
  try {
    return planShardsOf(model, rules, ranks, options, bytesPerValue);
  } finally {
    model.dispose();
  }
}

export function announceFresh(source: string, layers: string[]): void {
  if (layers.length === 0) return;
  const [verb, them] = layers.length === 1 ? ["starts", "it"] : ["start", "them"];
  console.error(
    `${listNames(layers)} ${verb} from random weights, as ${source} has none that fit. Train ${them} before use.`,
  );
}

export const layersOf = (weights: string[]): string[] => [...new Set(weights.map(parentPath))];

/** Where each of `labels` is among `earlier`, if they are the same names apart from order and letter case. */
function orderAmong(earlier: string[], labels: readonly string[]): number[] | undefined {
  const inOrder = (key: (label: string) => string) => {
    const places = new Map(earlier.map((label, index) => [key(label), index]));
    const order = labels.map((label) => places.get(key(label)) ?? -1);
    return !order.includes(-1) && new Set(order).size === earlier.length ? order : undefined;
  };
  return inOrder((label) => label) ?? inOrder((label) => label.toLowerCase());
}

export class Network {
  readonly config: ModelConfig;
  /** Where the weights came from, and the hub's commit. */
  readonly folder?: string;
  readonly revision?: string;
  readonly #owner: Module;
  readonly #head: Head;
  readonly #source?: string;
  /** The linear layers outside the backbone. The last gives the logits. */
  readonly #headLayers: string[];
  readonly #isQuiet?: boolean;
  #fresh: string[] = [];

  /** Puts the layers in fields of `owner`, so that its parameters have transformers' names. */
  constructor(
    owner: Module,
    { task, pretrained, config, labels, problemType, isQuiet, isFilledLater, ...options }: NetworkOptions,
  ) {
    const origin = pretrained === undefined ? undefined : resolveModelSync(pretrained, { revision: options.revision });
    const saved = origin && readConfig(origin.folder);
    this.#owner = owner;
    this.#source = pretrained;
    this.#isQuiet = isQuiet;
    this.config = saved && !config ? saved : parseConfig({ ...saved, ...config });
    this.#head = Network.checkTask(this.config, task, pretrained ?? "This config");
    const model = buildEmpty(this.#head, this.config);
    const { field } = familyOf(this.config).backbone;
    const linears = model.namedModules().filter(([, module]) => module instanceof Linear);
    this.#headLayers = linears.map(([path]) => path).filter((path) => !isWithin(path, field));
    if (origin) {
      [this.folder, this.revision] = [resolve(origin.folder), origin.revision];
      const { architecture } = this.#head;
      const target = { model, config: this.config, architecture, isBare: false, shardRules: () => this.shardRules() };
      this.#fresh = layersOf(fillFromFolder(origin.folder, target, options));
      origins.set(Reflect.get(model, field), { folder: this.folder, revision: this.revision });
    } else {
      checkFitsInMemory("config", model, "float32", "Use smaller sizes.");
      initialize(model, isFilledLater ? zerosFor : initialized);
    }
    Object.assign(owner, model.train(owner.training));
    if (labels) this.#relabel(labels, problemType);
    if (pretrained && !isQuiet) announceFresh(pretrained, this.#fresh);
  }

  /** The family's head for a task, or a message that says which families have one. */
  static checkTask(config: ModelConfig, task: Task, source: string): Head {
    const head = familyOf(config).heads[task];
    if (head) return head;
    const able = families().flatMap(({ heads, modelType }) => (heads[task] ? modelType : []));
    throw new UsageError(
      `${source} has the model_type ${config.model_type}, which cannot ${TASK_WORDS[task]}. These can: ${able.join(", ")}.`,
    );
  }

  get backbone(): Backbone {
    return Reflect.get(this.#owner, familyOf(this.config).backbone.field);
  }

  get labels(): string[] {
    return labelsOf(this.config);
  }

  /** The most tokens that a text may have. */
  get maxLength(): number {
    return maxLengthOf(this.config);
  }

  /** The layers that the pretrained model had no weights for. */
  get freshLayers(): readonly string[] {
    return this.#fresh;
  }

  /** The layer that gives the logits. */
  get lastLayer(): Linear {
    return new Map(this.#owner.namedModules()).get(this.#headLayers.at(-1) as string) as Linear;
  }

  /** The logits. A tensor alone is taken as the ids or the pixels. */
  forward(inputs: ModelInputs | tf.Tensor): tf.Tensor {
    const name = familyOf(this.config).input === "text" ? "inputIds" : "pixelValues";
    const named = inputs instanceof tf.Tensor ? { [name]: inputs } : inputs;
    return tf.tidy(() => this.#head.forward(this.#owner, named));
  }

  /**
   * Names a classifier's outputs. Its last layer starts fresh if their number changes, and its rows are reordered if
   * only their order does. Otherwise it stays, as in transformers. Call this before adding adapters or an optimizer.
   */
  setLabels(labels: readonly string[], problemType?: ProblemType): void {
    const before = this.#fresh;
    this.#relabel(labels, problemType);
    if (this.#source && !this.#isQuiet) announceFresh(this.#source, this.#fresh.slice(before.length));
  }

  #relabel(labels: readonly string[], problemType?: ProblemType): void {
    if (labels.length === 0) throw new UsageError("A classifier needs at least one label.");
    const earlier = this.labels;
    Object.assign(this.config, {
      id2label: { ...labels },
      label2id: Object.fromEntries(labels.map((label, id) => [label, id])),
      num_labels: undefined,
      problem_type: problemType ?? this.config.problem_type,
    });
    const path = this.#headLayers.at(-1) as string;
    const layerIn = (model: Module) => new Map(model.namedModules()).get(path) as Linear;
    const layer = layerIn(this.#owner);
    const keys = (["weight", "bias"] as const).filter((key) => layer[key]);
    if (labels.length === earlier.length) {
      const order = orderAmong(earlier, labels);
      if (!order || order.every((from, to) => from === to)) return;
      widenWeight(layer)?.dispose();
      for (const key of keys) tf.tidy(() => layer[key]!.assign(tf.gather(layer[key]!, order)));
      return;
    }
    widenWeight(layer)?.dispose();
    const resized = buildEmpty(this.#head, this.config);
    for (const key of keys) {
      const [old, variable] = [layer[key]!, initialized(layerIn(resized)[key]!)];
      tf.tidy(() => variable.assign(toStorage(variable, storageOf(old))));
      isParameter(variable);
      variable.trainable = old.trainable;
      old.dispose();
      layer[key] = variable;
    }
    resized.dispose();
    Object.assign(layer, { outFeatures: labels.length });
    if (this.#source && !this.#fresh.includes(path)) this.#fresh = [...this.#fresh, path];
  }

  /** The head's layers, and any other that started fresh and so has to train with them. */
  outputHeads(): string[] {
    return [...new Set([...this.#fresh, ...this.#headLayers])];
  }

  shardRules(): ShardRule[] {
    return rulesWithHead(this.config, this.#head);
  }

  /** Writes a folder that transformers loads. By default the tokenizer or image settings are the pretrained ones. */
  save(folder: string, extras?: Extras, options?: SaveOptions): void {
    const description = { config: this.config, architecture: this.#head.architecture };
    saveFolder(this.#owner, description, folder, { folder: this.folder, ...extras }, options);
  }
}
