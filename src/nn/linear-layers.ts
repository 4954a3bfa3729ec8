/** Recognises linear layers by what they compute: ours, stock dense ones, and classes that are declared to be one. */
import * as tf from "@tensorflow/tfjs";
import { denseParts, stockLayerPrototype, variableOf } from "../backend/layers-internals.js";
import { plainMethodOf, type Part } from "./changes.js";
import { Linear } from "./layers.js";
import { Module } from "./module.js";
import { namedParts, type Model } from "./parts.js";

/** A `weight` is [outputs, inputs], and a `kernel` is [inputs, outputs]. */
export type WeightField = "weight" | "kernel";

/** By prototype. */
const fields = new Map<object, WeightField>();
const plainMethods = new Set<unknown>();

/** Declares that a class's `forward` computes `x · weight + bias` and nothing else, and works without its bias. */
export function declareLinear({ prototype }: { prototype: Module & { forward: unknown } }, field: WeightField): void {
  fields.set(prototype, field);
  plainMethods.add(prototype.forward);
}
declareLinear(Linear, "weight");

export const isStockLayer = (part: Part, className: string): part is tf.layers.Layer =>
  Object.prototype.isPrototypeOf.call(stockLayerPrototype(className), part);

/** The field that holds the weight, if the part is a linear layer or inherits from one. */
export function weightFieldOf(part: Part): WeightField | undefined {
  if (!(part instanceof Module)) return isStockLayer(part, "Dense") ? "kernel" : undefined;
  for (let type = Object.getPrototypeOf(part); type; type = Object.getPrototypeOf(type)) {
    if (fields.has(type)) return fields.get(type);
  }
  return undefined;
}

export const isLinear = (part: Part): boolean => weightFieldOf(part) !== undefined;

export const namedLinearLayers = (model: Model): [string, Part][] =>
  namedParts(model).filter(([, part]) => isLinear(part));

const methodName = (layer: Part) => (layer instanceof Module ? "forward" : "call");
const isPlain = (method: unknown) => plainMethods.has(method) || method === stockLayerPrototype("Dense").call;

/** Whether it is a linear layer whose class computes nothing else. */
export const isPlainLinear = (part: Part): boolean =>
  isLinear(part) && isPlain(Object.getPrototypeOf(part)[methodName(part)]);

/** What a linear layer does beside its product, if anything. Computing the product another way would lose that. */
export function ownBehaviourOf(layer: Part): string | undefined {
  if (!isPlainLinear(layer)) return `it is a ${layer.constructor.name}, with its own ${methodName(layer)}`;
  return isPlain(plainMethodOf(layer)) ? undefined : `its ${methodName(layer)} has been replaced`;
}

/** The weight of a linear layer that is not quantized, in the layer's own layout. */
export function plainWeightOf(layer: Part): tf.Variable {
  if (!(layer instanceof Module)) return variableOf(denseParts(layer).kernel);
  return Reflect.get(layer, weightFieldOf(layer) as WeightField);
}

export function biasOf(layer: Part): tf.Tensor | undefined {
  return layer instanceof Module ? Reflect.get(layer, "bias") : denseParts(layer).bias?.read();
}

/** Between the layer's own layout and [outputs, inputs], either way. */
export const inLayoutOf = (layer: Part, matrix: tf.Tensor): tf.Tensor =>
  weightFieldOf(layer) === "kernel" ? tf.transpose(matrix) : matrix;

/** The layer's output for the arguments of its method, with `affine` in place of `x · weight + bias`. */
export function runLinearAs(layer: Part, [input]: unknown[], affine: (x: tf.Tensor) => tf.Tensor): tf.Tensor {
  if (layer instanceof Module) return affine(input as tf.Tensor);
  return tf.tidy(() => denseParts(layer).activation.apply(affine([input].flat()[0] as tf.Tensor)));
}
