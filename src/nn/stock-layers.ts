// What it takes for a tf.layers layer or model to behave as a field of a Module.
import * as tf from "@tensorflow/tfjs";
import { statisticsOf, variableOf, withInnerLayers } from "../backend/layers-internals.js";
import { allowReplayThrough } from "../backend/replay/trust.js";
import { UsageError } from "../support/errors.js";
import { assignCopy, copyOf, describeMismatch } from "./variables.js";

type Layer = tf.layers.Layer;

export interface StockWeight {
  name: string;
  variable: tf.Variable;
  isBuffer: boolean;
}

const heldStill = new WeakSet<tf.Variable>();

/** `trainable: false` on a layer leaves its variables marked trainable, and optimizers look only at the variables. */
function mirrorTrainable(variable: tf.Variable, trainable: boolean): void {
  if (trainable) {
    if (heldStill.delete(variable)) variable.trainable = true;
  } else if (variable.trainable) {
    heldStill.add(variable);
    variable.trainable = false;
  }
}

/** A layer's weights under their short names ("kernel"), which unlike tfjs's full names carry no global counter. */
export function stockWeights(layer: Layer, modelIsTrainable = true): StockWeight[] {
  const statistics = new Set(statisticsOf(layer));
  const trainable = new Set(modelIsTrainable ? layer.trainableWeights : []);
  const uses = new Map<string, number>();
  return layer.weights
    .toSorted((a, b) => a.id - b.id)
    .map((weight) => {
      const base = weight.originalName.split("/").pop() as string;
      const earlier = uses.get(base) ?? 0;
      uses.set(base, earlier + 1);
      const variable = variableOf(weight);
      mirrorTrainable(variable, trainable.has(weight));
      return { name: earlier === 0 ? base : `${base}_${earlier}`, variable, isBuffer: statistics.has(weight) };
    });
}

/** Whether the layer may still create weights at its first call. */
export function awaitsBuild(layer: Layer): boolean {
  return !layer.built && layer.build !== tf.layers.Layer.prototype.build;
}

/** A `tf.Sequential` marks all its weights trainable when its first call builds it. Building it now keeps them as they are. */
export function buildSequential(model: tf.LayersModel): void {
  if (!(model instanceof tf.Sequential) || model.built || model.layers.length === 0) return;
  const before = model.weights.map((weight) => ({
    weight,
    own: weight.trainable,
    variable: variableOf(weight).trainable,
  }));
  model.build();
  for (const { weight, own, variable } of before) {
    weight.trainable = own;
    variableOf(weight).trainable = variable;
  }
}

export function setLayerTrainable(layer: Layer, trainable: boolean): void {
  for (const inner of withInnerLayers(layer)) inner.trainable = trainable;
}

/** Sets each weight as `wanted` says, so that the layer agrees with its variables. */
export function setWeightsTrainable(layer: Layer, wanted: ReadonlyMap<tf.Variable, boolean>): void {
  for (const weight of layer.weights) weight.trainable = wanted.get(variableOf(weight)) ?? weight.trainable;
}

const modeSources = new WeakMap<Layer, { training: boolean }>();

/** Makes `layer.apply(x)` take `training` from its owner. `predict` and `fit` bypass `apply`, so they are unchanged. */
export function followMode(layer: Layer, owner: { training: boolean }): void {
  const isPatched = modeSources.has(layer);
  modeSources.set(layer, owner);
  if (isPatched) return;
  const [apply, isStock] = [layer.apply, !Object.hasOwn(layer, "apply")];
  layer.apply = (inputs, kwargs) => {
    const isSymbolic = [inputs].flat()[0] instanceof tf.SymbolicTensor;
    return apply.call(layer, inputs, isSymbolic ? kwargs : { training: modeSources.get(layer)?.training, ...kwargs });
  };
  if (isStock) allowReplayThrough(layer.apply, []);
}

const pending = new WeakMap<Layer, Map<string, tf.Tensor>>();

/** Weights that were loaded before the layer had anywhere to put them. */
export function pendingWeights(layer: Layer): Map<string, tf.Tensor> {
  return pending.get(layer) ?? new Map();
}

export function dropPendingWeights(layer: Layer): void {
  tf.dispose([...pendingWeights(layer).values()]);
  pending.delete(layer);
}

function assignPendingWeights(layer: Layer, path: string): void {
  const saved = pendingWeights(layer);
  const weights = stockWeights(layer);
  const [expected, given] = [weights.map(({ name }) => name), [...saved.keys()]].map((names) =>
    names.sort().join(", "),
  );
  const fault =
    expected === given
      ? weights.map(({ name, variable }) => describeMismatch(name, variable, saved.get(name))).find(Boolean)
      : `it has the weights (${expected}) but was given (${given})`;
  if (fault !== undefined) throw new UsageError(`The weights loaded for the layer "${path}" do not fit it: ${fault}.`);
  for (const { name, variable } of weights) assignCopy(variable, saved.get(name) as tf.Tensor);
  dropPendingWeights(layer);
}

/** Holds copies of `weights` and gives them to the layer as soon as it is built. */
export function loadWhenBuilt(layer: Layer, path: string, weights: [string, tf.Tensor][]): void {
  const copies = new Map(weights.map(([name, value]) => [name, tf.keep(copyOf(value))]));
  dropPendingWeights(layer);
  pending.set(layer, copies);
  const build = layer.build;
  layer.build = (shape) => {
    layer.build = build;
    layer.build(shape);
    if (pending.has(layer)) assignPendingWeights(layer, path);
  };
}
