/** Fills a model that was built without weights from a folder, one layer at a time. */
import * as tf from "@tensorflow/tfjs";
import { z } from "zod";
import { toStorage } from "../../backend/index.js";
import { planningOptions } from "../../distributed/planning/plan-shards.js";
import type { ShardRule } from "../../distributed/planning/rules.js";
import { checkRunnable, connectShards, groupSchema } from "../../distributed/tensor-parallel/shard-module.js";
import type { TensorSlice } from "../../io/slices.js";
import { Embedding, Linear, type Module } from "../../nn/index.js";
import { isWithin, joinPath, listNames, parentPath } from "../../nn/names.js";
import { initialized } from "../../nn/placeholders.js";
import { setOrigin } from "../../nn/pretrained-origin.js";
import { isParameter } from "../../nn/variables.js";
import { QuantizedLinear } from "../../quantization/tensors/quantized-linear.js";
import { UsageError } from "../../support/errors.js";
import { parseOptions } from "../../support/options.js";
import type { Layer } from "../decoder.js";
import type { ByFamily, ModelConfig } from "../families/family.js";
import { familyOf } from "../families/registry.js";
import { revisionSchema } from "../hub/index.js";
import { pretrainedFiles } from "./base-files.js";
import { allSlots, checkFitsInMemory, planShardsOf, slotsOf, type Slot } from "./empty-model.js";
import { dtypeSchema, SavedWeights } from "./saved-weights.js";

const hook = <Hook>() => z.custom<Hook>((value) => typeof value === "function", "expected a function").optional();

/** A hook may declare the config type of the family that it is written for. */
type HookConfig = ByFamily[string];

export type ConvertHook = (
  path: string,
  layer: Linear | Embedding,
  config: HookConfig,
  about: { isHead: boolean; folder: string },
) => Layer | undefined | void;

const loadOptions = z.strictObject({
  /** How weights are stored. "auto" keeps each as it was saved. */
  dtype: dtypeSchema.default("float32"),
  revision: revisionSchema.optional(),
  /** The part of a weight or bias to read. The rest is never touched. */
  slice: hook<(name: string, shape: number[], config: HookConfig) => TensorSlice | undefined>(),
  /** Splits the model over a group of ranks, each of which reads only its own slices. */
  tensorParallel: planningOptions.extend({ group: groupSchema }).optional(),
  /** Gets each plain layer as soon as it is read, and may return what takes its place. It frees the weights that it drops. */
  convert: hook<ConvertHook>(),
});

export type LoadOptions = z.input<typeof loadOptions>;

export interface EmptyModel {
  model: Module;
  config: ModelConfig;
  /** The class in transformers that it stands for. */
  architecture: string;
  /** Whether the model is the backbone itself. */
  isBare: boolean;
  shardRules(): ShardRule[];
}

/** For a part that a bare model does not use, such as a pooler. Every load gives the same values, as reading would. */
function spareParameter({ shape }: tf.Variable): tf.Variable {
  return tf.tidy(() => tf.variable(shape.length > 1 ? tf.randomNormal(shape, 0, 0.02, "float32", 1) : tf.zeros(shape)));
}

class Loader {
  /** The weights that the folder lacks and that start from their initial values, by their names in the model. */
  readonly fresh: string[] = [];
  readonly #saved: SavedWeights;
  /** The name in the folder of each variable that is read. */
  readonly #sources = new Map<tf.Variable, string>();
  readonly #filled = new Map<tf.Variable, tf.Variable>();
  readonly #made: { dispose(): void }[] = [];
  readonly #field: string;

  constructor(
    private readonly folder: string,
    private readonly target: EmptyModel,
    private readonly options: z.output<typeof loadOptions>,
  ) {
    this.#field = familyOf(target.config).backbone.field;
    const names = allSlots(target.model).map(({ name }) => name);
    const headNames = names.filter((name) => this.#isInHead(name));
    this.#saved = new SavedWeights(folder, target.config, headNames);
  }

  #fullName(name: string): string {
    return this.target.isBare ? joinPath(this.#field, name) : name;
  }

  #isInHead(name: string): boolean {
    return !isWithin(this.#fullName(name), this.#field);
  }

  #isOptional(fullName: string): boolean {
    const { optional = [] } = familyOf(this.target.config).backbone;
    return optional.some((part) => isWithin(fullName, joinPath(this.#field, part)));
  }

  /** Whether the folder was saved with the head that is being loaded. Old folders of language models do not say. */
  get #hasThisHead(): boolean {
    const { config, architecture } = this.target;
    const usual = familyOf(config).heads.causalLM?.architecture ?? [];
    return [config.architectures ?? usual]
      .flat()
      .some((name) => `${name}`.toLowerCase() === architecture.toLowerCase());
  }

  /** Finds every fault that the files' headers show, before a weight is read. */
  match(): void {
    const saved = this.#saved;
    const unread = new Set(saved.names);
    const tied = new Map<tf.Variable, string[]>();
    for (const { name, empty } of allSlots(this.target.model)) tied.set(empty, [...(tied.get(empty) ?? []), name]);
    for (const [empty, names] of tied) {
      const wanted = names.map((name) => this.#fullName(name));
      const [source, ...copies] = wanted.filter((name) => saved.has(name));
      const mayLack = this.#isOptional(wanted[0]) || (this.#isInHead(names[0]) && !this.#hasThisHead);
      const hasSibling = () => saved.names.some((name) => parentPath(name) === parentPath(wanted[0]));
      if (source === undefined && mayLack && !hasSibling()) {
        this.fresh.push(names[0]);
        continue;
      }
      saved.check(source ?? wanted[0], empty.shape);
      if (copies.some((copy) => !saved.areEqual(source, copy))) {
        throw new UsageError(
          `${this.folder} has different weights for the head and the embedding. Set tie_word_embeddings to false in its config.json.`,
        );
      }
      this.#sources.set(empty, source);
      for (const name of wanted) unread.delete(name);
    }
    const isStray = (name: string) =>
      isWithin(name, this.#field) ? !this.#isOptional(name) : this.#hasThisHead && !this.target.isBare;
    const stray = [...unread].filter(isStray).map((name) => saved.savedName(name));
    if (stray.length === 0) return;
    throw new UsageError(
      `${this.folder} holds ${listNames(stray, 3)}, for which config.json has no place. Use the config and weights of one model.`,
    );
  }

  #read({ name, empty }: Slot): tf.Variable {
    const { dtype, slice } = this.options;
    const source = this.#sources.get(empty);
    if (source === undefined) return this.#initialize(empty);
    // Running statistics move in small steps, which 16 bits would round away.
    const storage = !isParameter(empty) ? "float32" : dtype === "auto" ? this.#saved.storageOf(source) : dtype;
    const part = slice?.(name, empty.shape, this.target.config);
    const variable = tf.tidy(() => tf.variable(this.#saved.read(source, storage, part), isParameter(empty)));
    isParameter(variable);
    variable.trainable = empty.trainable;
    empty.dispose();
    return variable;
  }

  #initialize(empty: tf.Variable): tf.Variable {
    const { dtype } = this.options;
    const variable = this.target.isBare ? spareParameter(empty) : initialized(empty);
    if (dtype !== "auto" && isParameter(variable)) tf.tidy(() => variable.assign(toStorage(variable, dtype)));
    return variable;
  }

  #fillSlot(slot: Slot): void {
    if (!this.#filled.has(slot.empty)) {
      this.#filled.set(slot.empty, this.#read(slot));
      this.#made.push(this.#filled.get(slot.empty) as tf.Variable);
    }
    Reflect.set(slot.holder, slot.key, this.#filled.get(slot.empty));
  }

  #quantizedLayer(path: string, layer: Linear): Layer {
    const [name, { shape }] = [`${path}.weight`, layer.weight];
    const part = this.options.slice?.(name, shape, this.target.config);
    const weight = this.#saved.readQuantized(this.#fullName(name), shape, part);
    this.#made.push(weight);
    for (const slot of slotsOf(layer, path)) if (slot.key !== "weight") this.#fillSlot(slot);
    return new QuantizedLinear(weight, layer.bias);
  }

  #plainLayer(path: string, layer: Module): Module {
    for (const slot of slotsOf(layer, path)) this.#fillSlot(slot);
    if (!(layer instanceof Linear || layer instanceof Embedding)) return layer;
    // A slice makes a layer smaller than it was built.
    const [rows, columns] = layer.weight.shape;
    if (layer instanceof Linear) Object.assign(layer, { outFeatures: rows, inFeatures: columns });
    else if (rows === layer.numEmbeddings) Object.assign(layer, { embeddingDim: columns });
    else Object.assign(layer, { numEmbeddings: rows, paddingIdx: undefined });
    const isHead = !this.target.isBare && (this.#isInHead(path) || this.fresh.includes(`${path}.weight`));
    const result = this.options.convert?.(path, layer, this.target.config, { isHead, folder: this.folder }) ?? layer;
    this.#made.push(result);
    return result;
  }

  fill(): void {
    const { model } = this.target;
    for (const [path, layer] of model.namedModules()) {
      const isQuantized = layer instanceof Linear && this.#saved.isQuantized(this.#fullName(`${path}.weight`));
      const result = isQuantized ? this.#quantizedLayer(path, layer) : this.#plainLayer(path, layer);
      if (result !== layer) model.replaceModule(path, result);
    }
  }

  /** Running statistics are left out, because they change without training. */
  recordOrigins(): void {
    const files = pretrainedFiles(this.folder);
    const sources = new Map([...this.#filled].map(([empty, variable]) => [variable, this.#sources.get(empty)]));
    const isFresh = (name: string) => this.fresh.some((other) => parentPath(other) === parentPath(name));
    for (const [name, variable] of Object.entries(this.target.model.stateDict()) as [string, tf.Variable][]) {
      const source = sources.get(variable);
      if (sources.has(variable) ? source && isParameter(variable) : !isFresh(name))
        setOrigin(variable, { files, source });
    }
  }

  discard(): void {
    for (const made of this.#made) if (!(made instanceof tf.Variable && made.isDisposed)) made.dispose();
  }

  close(): void {
    this.#saved.close();
  }
}

function fillOrThrow(folder: string, target: EmptyModel, options: LoadOptions | undefined): string[] {
  const settings = parseOptions("fromPretrained", loadOptions, options);
  const { model } = target;
  const { group, ...planning } = settings.tensorParallel ?? {};
  if (group && settings.slice) throw new UsageError("fromPretrained: give slice or tensorParallel, not both.");
  const plan = group && planShardsOf(model, target.shardRules(), group.size, planning);
  if (plan) {
    checkRunnable(plan);
    settings.slice = (name) => plan.placements.get(name)?.slices[group.rank];
  }
  if (!settings.slice && !settings.convert) {
    const storage = settings.dtype === "auto" ? "bfloat16" : settings.dtype;
    checkFitsInMemory(folder, model, storage, "Load it in a lower precision.");
  }
  const loader = new Loader(folder, target, settings);
  try {
    loader.match();
    const split = loader.fresh.find((name) => plan?.placements.has(name));
    if (split) throw new UsageError(`${folder} lacks "${split}", so it cannot be split while it loads.`);
    loader.fill();
    loader.recordOrigins();
    if (plan) connectShards(model, plan, group);
    return loader.fresh;
  } catch (error) {
    loader.discard();
    throw error;
  } finally {
    loader.close();
  }
}

/** Returns the names of the weights that start fresh. If anything is wrong, what was read is freed. */
export function fillFromFolder(folder: string, target: EmptyModel, options?: LoadOptions): string[] {
  const built = allSlots(target.model);
  try {
    return fillOrThrow(folder, target, options);
  } catch (error) {
    for (const { empty } of built) if (!empty.isDisposed) empty.dispose();
    throw error;
  }
}
