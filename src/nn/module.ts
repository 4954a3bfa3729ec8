import * as tf from "@tensorflow/tfjs";
import { UsageError } from "../support/errors.js";
import { suggest } from "../support/options.js";
import type { Description, State } from "../support/state.js";
import { contentsOf, type Contents } from "./contents.js";
import { loadState, type LoadResult } from "./load-state.js";
import { markEvalAsChosen, setMode } from "./modes.js";
import { isWithin, selectPaths, type Patterns } from "./names.js";
import { recomputeActivations } from "./recompute.js";
import {
  awaitsBuild,
  dropPendingWeights,
  pendingWeights,
  setLayerTrainable,
  setWeightsTrainable,
} from "./stock-layers.js";

/**
 * A part of a model. Its fields are its contents: variables, other modules, `tf.layers` layers and models, and arrays
 * or plain objects of these. Each is named by its field path, such as "blocks.0.weight".
 */
export class Module {
  /** Read by dropout and batch normalization. Change it with `train()` and `eval()`. */
  training = true;
  #isDisposed = false;

  /**
   * The paths of the layers that give the model's outputs, which FP8 training and LoRA treat apart. Without this
   * method, the head is the last linear layer that runs.
   */
  outputHeads?(): string[];

  /** The settings on which results depend. A checkpoint stores them, and loading it refuses a difference by name. */
  savedSettings?(): Description;
  /** The settings that only shape training, such as dropout. A fit that resumes with others says so. */
  trainingSettings?(): Description;
  /** What was learned from the training data, such as class names. Every checkpoint holds it. */
  fittedState?(): Description | undefined;
  /** Gets the fitted state back, before `setup`. */
  loadFittedState?(state: State): void;

  #contents(): Contents {
    return contentsOf(this, (value) => value instanceof Module);
  }

  /** Every parameter, frozen ones included. A tied parameter appears once. */
  namedParameters(): [string, tf.Variable][] {
    return [...this.#contents().parameters];
  }

  parameters(): tf.Variable[] {
    return [...this.#contents().parameters.values()];
  }

  /** Variables that are saved but never trained, such as running statistics. */
  namedBuffers(): [string, tf.Variable][] {
    return [...this.#contents().buffers];
  }

  /** This module, named "", then every module inside it. */
  namedModules(): [string, Module][] {
    return [...this.#contents().modules];
  }

  /** The stock leaf layers, also those inside a `tf.LayersModel`. */
  namedLayers(): [string, tf.layers.Layer][] {
    return [...this.#contents().layers].filter(([, layer]) => !(layer instanceof tf.LayersModel));
  }

  /** Stock layers that have not made their weights yet. Run one batch before giving `parameters()` to an optimizer. */
  unbuiltLayers(): string[] {
    return this.namedLayers().flatMap(([path, layer]) => (awaitsBuild(layer) ? [path] : []));
  }

  /** Puts `module` wherever the module at `path` is held. The old one is not disposed: they may share variables. */
  replaceModule(path: string, module: Module): void {
    const { modules, holders } = this.#contents();
    modules.delete("");
    const old = modules.get(path);
    if (old === undefined)
      throw new UsageError(`There is no module at "${path}". ${suggest(path, [...modules.keys()])}`);
    for (const { holder, key } of holders.get(old) ?? []) Reflect.set(holder, key, module);
    module.train(old.training);
  }

  train(mode = true): this {
    setMode(this.#contents().modules.values(), mode);
    return this;
  }

  eval(): this {
    return markEvalAsChosen(this.train(false));
  }

  /** Stops training all parameters, or those whose names match. */
  freeze(patterns?: Patterns): this {
    return this.#setTrainable("freeze", false, patterns);
  }

  unfreeze(patterns?: Patterns): this {
    return this.#setTrainable("unfreeze", true, patterns);
  }

  #setTrainable(action: string, trainable: boolean, patterns?: Patterns): this {
    const { parameters, layers } = this.#contents();
    const paths = [...layers.keys(), ...parameters.keys()];
    const selected = patterns === undefined ? paths : selectPaths(action, paths, patterns);
    const wanted = new Map([...parameters].map(([path, p]) => [p, selected.includes(path) ? trainable : p.trainable]));
    for (const [path, layer] of layers) {
      // A layer's own flag overrides its weights', so it must be on for any one of them to train.
      const opens = trainable && selected.some((inner) => isWithin(inner, path));
      if (opens || selected.includes(path)) setLayerTrainable(layer, trainable);
    }
    for (const layer of layers.values()) setWeightsTrainable(layer, wanted);
    for (const [parameter, value] of wanted) parameter.trainable = value;
    return this;
  }

  /**
   * Trades time for memory: activations are recomputed in the backward pass instead of being kept. Applies to this
   * module, or to the outermost modules and stock layers whose names match, such as "model.layers.*".
   * Returns their names.
   */
  checkpointActivations(patterns?: Patterns): string[] {
    return recomputeActivations(this, patterns).paths;
  }

  /** Parameters and buffers by name. They are the live variables, not copies. */
  stateDict(): Record<string, tf.Tensor> {
    const { parameters, buffers, layers } = this.#contents();
    const state: Record<string, tf.Tensor> = Object.fromEntries([...parameters, ...buffers]);
    for (const [path, layer] of layers) {
      for (const [name, value] of pendingWeights(layer)) state[`${path}.${name}`] = value;
    }
    return state;
  }

  /** Copies weights in. With `strict: false`, missing and unexpected names are returned instead of refused. */
  loadStateDict(state: Record<string, tf.Tensor>, { strict = true }: { strict?: boolean } = {}): LoadResult {
    return loadState(this.constructor.name, this.#contents(), state, strict);
  }

  /** Frees every variable. A subclass that keeps other tensors overrides this and calls `super.dispose()`. */
  dispose(): void {
    if (this.#isDisposed) return;
    const { modules, layers, parameters, buffers } = this.#contents();
    this.#isDisposed = true;
    for (const module of modules.values()) if (!module.#isDisposed) module.dispose();
    for (const layer of layers.values()) dropPendingWeights(layer);
    for (const variable of [...parameters.values(), ...buffers.values()]) if (!variable.isDisposed) variable.dispose();
  }
}
