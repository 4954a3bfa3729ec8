/** The weights of a stock dense layer whose kernel is quantized. It stays the same layer in the same graph. */
import type * as tf from "@tensorflow/tfjs";
import { denseParts, replaceLayerWeights } from "../../backend/layers-internals.js";
import { UsageError } from "../../support/errors.js";
import type { QuantizedTensor } from "./quantized-tensor.js";

type Layer = tf.layers.Layer;

const held = new WeakMap<Layer, { weight: QuantizedTensor; parts: tf.LayerVariable[] }>();

export const quantizedKernelOf = (layer: Layer): QuantizedTensor | undefined => held.get(layer)?.weight;

/** The data fields take the kernel's place among the layer's weights, so they are listed and disposed with it. */
export function setQuantizedKernel(layer: Layer, weight: QuantizedTensor): void {
  const { kernel } = denseParts(layer);
  const named = weight.suffixedVariables().map(([suffix, field]) => [kernel.originalName + suffix, field] as const);
  // The kernel's penalty comes first among the layer's losses, and would read the variable that is about to go.
  if (!held.has(layer) && layer.getConfig().kernelRegularizer) layer.losses.shift();
  held.set(layer, { weight, parts: replaceLayerWeights(layer, held.get(layer)?.parts ?? [kernel], named) });
}

/** Stands in for `getConfig`, through which tfjs saves a model. */
export function refuseModelFile(this: Layer): never {
  throw new UsageError(
    `The layer "${this.name}" is quantized, which a tfjs model file cannot hold. Use saveQuantized.`,
  );
}
