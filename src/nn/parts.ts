/** Modules and stock models behind one set of functions. */
import type * as tf from "@tensorflow/tfjs";
import { changesOf, type Part } from "./changes.js";
import { Module } from "./module.js";
import { joinPath } from "./names.js";

export type Model = Module | tf.LayersModel;

/** What comes before ".weight" in a layer's parameter names. Under an adapter, that is "<path>.base_layer". */
export const weightPathOf = (path: string, part: Part): string =>
  changesOf(part).reduceRight((outer, { nestsUnder }) => (nestsUnder ? joinPath(outer, nestsUnder) : outer), path);

/** Every module and stock leaf layer of a model, named as its weights are. */
export function namedParts(model: Model): [string, Part][] {
  if (model instanceof Module) {
    return [...model.namedModules(), ...model.namedLayers()].map(([path, part]) => [weightPathOf(path, part), part]);
  }
  const layers = Object.assign(new Module(), { model }).namedLayers();
  return layers.map(([name, layer]) => [name.slice("model.".length), layer]);
}
