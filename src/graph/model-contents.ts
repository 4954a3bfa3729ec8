import type * as tf from "@tensorflow/tfjs";
import { Module } from "../nn/index.js";

export type Model = Module | tf.layers.Layer;

/** A model's parts and variables, under the paths that the rest of Trencadis gives them. */
export function contentsOfModel(model: Model) {
  const module = model instanceof Module ? model : Object.assign(new Module(), { model });
  const unwrap = <T>(entries: [string, T][]): [string, T][] =>
    module === model ? entries : entries.map(([path, part]) => [path.slice("model.".length), part]);
  return {
    modules: module === model ? module.namedModules() : [],
    layers: unwrap(module.namedLayers()),
    parameters: unwrap(module.namedParameters()),
    buffers: unwrap(module.namedBuffers()),
  };
}
