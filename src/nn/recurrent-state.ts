/** The hidden state that a stock recurrent layer with `stateful: true` carries from one batch to the next. */
import * as tf from "@tensorflow/tfjs";
import { recurrentParts, withInnerLayers } from "../backend/layers-internals.js";
import type { Module } from "./module.js";

type Model = Pick<Module, "namedLayers">;
export type RecurrentStates = Record<string, tf.Tensor[]>;

function statefulLayers(module: Model) {
  return module.namedLayers().flatMap(([path, outer]) =>
    withInnerLayers(outer)
      .map(recurrentParts)
      .flatMap((layer, index) => (layer.states_ ? [[index === 0 ? path : `${path}.${index}`, layer] as const] : [])),
  );
}

/** The live tensors, by the layer's path. */
export function recurrentStates(module: Model): RecurrentStates {
  return Object.fromEntries(statefulLayers(module).map(([path, layer]) => [path, layer.states_ as tf.Tensor[]]));
}

/** Copies states in. A state for another batch size means nothing to the layer, and is left out. */
export function loadRecurrentStates(module: Model, states: RecurrentStates): void {
  for (const [path, layer] of statefulLayers(module)) {
    const [saved, own] = [states[path], layer.states_ as tf.Tensor[]];
    if (!saved || !own.every(({ shape }, index) => tf.util.arraysEqual(shape, saved[index]?.shape))) continue;
    layer.states_ = saved.map((state) => tf.keep(tf.clone(state)));
    tf.dispose(own);
  }
}

/** Returns a function that puts the present states back. A layer that is built meanwhile goes back to zeros. */
export function holdRecurrentStates(module: Model): () => void {
  const copy = (states: tf.Tensor[]) => states.map((state) => tf.keep(tf.clone(state)));
  const held = Object.fromEntries(statefulLayers(module).map(([path, { states_ }]) => [path, copy(states_ ?? [])]));
  return () => {
    loadRecurrentStates(module, held);
    tf.dispose(held);
    for (const [path, layer] of statefulLayers(module)) if (!Object.hasOwn(held, path)) layer.resetStates();
  };
}

/** Returns a function that frees the earlier states, which tfjs keeps after each training call for its backward pass. */
export function pastStatesFreer(module: Model): () => void {
  const layers = statefulLayers(module);
  return () => layers.forEach(([, layer]) => tf.dispose(layer.keptStates.splice(0)));
}
