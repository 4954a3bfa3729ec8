/** Gives linear layers of any kind a quantized weight, or a plain one again. */
import * as tf from "@tensorflow/tfjs";
import { changeLayer, hasChange, undoChange, type Part } from "../../nn/changes.js";
import { contentsOf } from "../../nn/contents.js";
import { Module } from "../../nn/index.js";
import { biasOf, ownBehaviourOf, plainWeightOf, runLinearAs, weightFieldOf } from "../../nn/linear-layers.js";
import { joinPath } from "../../nn/names.js";
import { namedParts, type Model } from "../../nn/parts.js";
import { UsageError } from "../../support/errors.js";
import { quantizedLinear } from "./linear-op.js";
import { QuantizedLinear } from "./quantized-linear.js";
import type { QuantizedTensor } from "./quantized-tensor.js";
import { quantizedKernelOf, refuseModelFile, setQuantizedKernel } from "./stock-dense.js";

const fieldOf = (layer: Part) => weightFieldOf(layer) ?? "weight";

export const weightNameOf = (name: string, layer: Part): string => joinPath(name, fieldOf(layer));

export function quantizedWeightOf(layer: Part): QuantizedTensor | undefined {
  if (!hasChange(layer, "quantized")) return undefined;
  return layer instanceof Module ? Reflect.get(layer, fieldOf(layer)) : quantizedKernelOf(layer);
}

/** Why a layer cannot take a quantized weight, if it cannot. */
export function obstacleOf(layer: Part): string | undefined {
  if (!(layer instanceof Module) && !layer.built) return "it has no weights yet; run one batch first";
  const behaviour = ownBehaviourOf(layer);
  return behaviour && `${behaviour}, which would be lost`;
}

/** The old weight is not disposed: it may be tied. */
export function setQuantizedWeight(layer: Part, weight: QuantizedTensor): void {
  if (layer instanceof Module) Reflect.set(layer, fieldOf(layer), weight);
  else setQuantizedKernel(layer, weight);
  if (hasChange(layer, "quantized")) return;
  undoChange(layer, "fp8");
  const affine = (x: tf.Tensor) => quantizedLinear(x, quantizedWeightOf(layer) as QuantizedTensor, biasOf(layer));
  changeLayer(layer, {
    kind: "quantized",
    type: layer instanceof Module && fieldOf(layer) === "weight" ? QuantizedLinear : undefined,
    members: layer instanceof Module ? {} : { getConfig: { value: refuseModelFile } },
    around: (_, args) => runLinearAs(layer, args, affine),
  });
}

/** Gives a module a plain weight, in its own layout. The one that it had is not disposed. */
export function setPlainWeight(layer: Module, weight: tf.Variable): void {
  undoChange(layer, "quantized");
  Reflect.set(layer, fieldOf(layer), weight);
}

/** Gives a quantized linear module the float32 values of its weight. Returns the quantized one, which is not disposed. */
export function widenWeight(layer: Module): QuantizedTensor | undefined {
  const quantized = quantizedWeightOf(layer);
  const plain = quantized && tf.tidy(() => tf.variable(quantized.dequantize()));
  if (plain) setPlainWeight(layer, plain);
  return quantized;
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
export function weightShapeOf(layer: Part): number[] {
  const quantized = quantizedWeightOf(layer);
  if (quantized) return quantized.shape;
  const { shape } = plainWeightOf(layer);
  return fieldOf(layer) === "kernel" ? shape.toReversed() : shape;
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
