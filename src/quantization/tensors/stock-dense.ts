/** A stock dense layer with a quantized weight. It stays the same layer in the same graph. */
import * as tf from "@tensorflow/tfjs";
import { denseParts, replaceLayerWeights } from "../../backend/layers-internals.js";
import { UsageError } from "../../support/errors.js";
import { quantizedLinear } from "./linear-op.js";
import type { QuantizedTensor } from "./quantized-tensor.js";

type Layer = tf.layers.Layer;

const held = new WeakMap<Layer, { weight: QuantizedTensor; parts: tf.LayerVariable[] }>();

export const quantizedKernelOf = (layer: Layer): QuantizedTensor | undefined => held.get(layer)?.weight;

/** The data fields take the kernel's place among the layer's weights, so they are listed and disposed with it. */
export function setQuantizedKernel(layer: Layer, weight: QuantizedTensor): void {
  const { kernel, bias, activation } = denseParts(layer);
  const named = weight.suffixedVariables().map(([suffix, field]) => [kernel.originalName + suffix, field] as const);
  // The kernel's penalty comes first among the layer's losses, and would read the variable that is about to go.
  if (!held.has(layer) && layer.getConfig().kernelRegularizer) layer.losses.shift();
  held.set(layer, { weight, parts: replaceLayerWeights(layer, held.get(layer)?.parts ?? [kernel], named) });
  layer.call = (inputs) => tf.tidy(() => activation.apply(quantizedLinear([inputs].flat()[0], weight, bias?.read())));
  layer.getConfig = () => {
    throw new UsageError(
      `The layer "${layer.name}" is quantized, which a tfjs model file cannot hold. Use saveQuantized.`,
    );
  };
}
