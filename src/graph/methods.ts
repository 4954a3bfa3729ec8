import type * as tf from "@tensorflow/tfjs";
import { Module } from "../nn/index.js";

export type Method = (...args: unknown[]) => unknown;
export type Model = Module | tf.layers.Layer;

/** Runs a method of one object through `around`. Returns the undo. */
export function wrapMethod(owner: object, name: string, around: (call: () => unknown) => unknown): () => void {
  if (typeof Reflect.get(owner, name) !== "function") return () => {};
  const own = Object.getOwnPropertyDescriptor(owner, name);
  // The class is asked on each call, because converting a layer to FP8 changes its class.
  const method = (): Method => own?.value ?? Object.getPrototypeOf(owner)[name];
  const value = (...args: unknown[]) => around(() => method().apply(owner, args));
  Object.defineProperty(owner, name, { value, writable: true, configurable: true });
  return () => void (own ? Object.defineProperty(owner, name, own) : Reflect.deleteProperty(owner, name));
}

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
