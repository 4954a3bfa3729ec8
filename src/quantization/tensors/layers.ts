/** Our linear layers and stock dense ones behind one set of functions. */
import * as tf from "@tensorflow/tfjs";
import { denseParts, variableOf } from "../../backend/layers-internals.js";
import { contentsOf } from "../../nn/contents.js";
import { Linear, Module } from "../../nn/index.js";
import { joinPath } from "../../nn/names.js";
import { Fp8Linear, isFp8Layer, disableFp8, namedParts, type Model } from "../../precision/fp8/layers.js";
import { UsageError } from "../../support/errors.js";
import { QuantizedLinear } from "./quantized-linear.js";
import type { QuantizedTensor } from "./quantized-tensor.js";
import { quantizedKernelOf, setQuantizedKernel } from "./stock-dense.js";

export type { Model };
export type LinearLayer = Linear | QuantizedLinear | tf.layers.Layer;

export function namedLinearLayers(model: Model): [string, LinearLayer][] {
  return namedParts(model).filter((entry): entry is [string, LinearLayer] => {
    const [, part] = entry;
    if (!(part instanceof Module)) return part.getClassName() === "Dense";
    return part instanceof Linear || part instanceof QuantizedLinear;
  });
}

export const weightNameOf = (name: string, layer: LinearLayer): string =>
  joinPath(name, layer instanceof Module ? "weight" : "kernel");

export function quantizedWeightOf(layer: LinearLayer): QuantizedTensor | undefined {
  if (layer instanceof Module) return layer instanceof QuantizedLinear ? layer.weight : undefined;
  return quantizedKernelOf(layer);
}

/** The weight of a layer that is not quantized: `[out, in]` in ours, `[in, out]` in a stock one. */
export function plainWeightOf(layer: LinearLayer): tf.Variable {
  return layer instanceof Module ? (layer.weight as tf.Variable) : variableOf(denseParts(layer).kernel);
}

/** Why a layer cannot take a quantized weight, if it cannot. */
export function obstacleOf(layer: LinearLayer): string | undefined {
  if (!(layer instanceof Module)) return layer.built ? undefined : "it has no weights yet; run one batch first";
  if (Object.hasOwn(layer, "forward")) return "its forward has been replaced; quantize before checkpointActivations";
  const isKnown = [Linear, Fp8Linear, QuantizedLinear].some((type) => layer.constructor === type);
  return isKnown ? undefined : `it is a ${layer.constructor.name}, whose own behaviour would be lost`;
}

/** Changes the layer itself, so that every name and reference stays. The old weight is not disposed: it may be tied. */
export function setQuantizedWeight(layer: LinearLayer, weight: QuantizedTensor): void {
  if (!(layer instanceof QuantizedLinear) && isFp8Layer(layer)) disableFp8(layer);
  if (!(layer instanceof Module)) return setQuantizedKernel(layer, weight);
  Object.setPrototypeOf(layer, QuantizedLinear.prototype);
  (layer as QuantizedLinear).weight = weight;
}

/** Makes a quantized layer of ours a plain one again. The quantized weight is not disposed. */
export function setPlainWeight(layer: Linear | QuantizedLinear, weight: tf.Variable): void {
  if (layer instanceof QuantizedLinear) Object.setPrototypeOf(layer, Linear.prototype);
  (layer as Linear).weight = weight;
}

/** A module whose names are those of `namedParts(model)`. */
export function asModule(model: Model): Module {
  if (model instanceof Module) return model;
  // Listing the model as a field first builds a Sequential and mirrors its trainable flags.
  namedParts(model);
  return Object.assign(new Module(), { layers: model.layers });
}

export function checkModel(owner: string, model: Model): void {
  if (model instanceof Module || model instanceof tf.LayersModel) return;
  throw new UsageError(`${owner} needs an nn.Module or a tf.LayersModel as its model.`);
}

/** `[out, in]`, for any kind of layer. */
export function weightShapeOf(layer: LinearLayer): number[] {
  if (layer instanceof Module) return layer.weight.shape;
  return quantizedKernelOf(layer)?.shape ?? plainWeightOf(layer).shape.toReversed();
}

/** Like `stateDict`, but a tied variable is listed under each of its names. */
export function variablesByPath(model: Model): Map<string, tf.Variable> {
  const { parameters, buffers, aliases } = contentsOf(asModule(model), (value) => value instanceof Module);
  const variables = new Map([...parameters, ...buffers]);
  for (const [alias, path] of aliases) variables.set(alias, variables.get(path) as tf.Variable);
  return variables;
}

/** How many fields of the model hold each variable. */
export function countHolders(model: Model): Map<tf.Variable, number> {
  const counts = new Map<tf.Variable, number>();
  for (const variable of variablesByPath(model).values()) counts.set(variable, (counts.get(variable) ?? 0) + 1);
  return counts;
}
