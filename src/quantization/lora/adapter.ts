/** A low-rank adapter on one linear layer or convolution. Its names and shapes are PEFT's. */
import * as tf from "@tensorflow/tfjs";
import { fused, toStorage, type Storage } from "../../backend/index.js";
import { precisionPolicy } from "../../backend/kernel-precision.js";
import { agreeOn, keepAdapterSlices, wholeShapeOf } from "../../distributed/tensor-parallel/sharding.js";
import { changeLayer, seenFrom } from "../../nn/changes.js";
import { Conv2d, type Module } from "../../nn/index.js";
import { inLayoutOf, plainWeightOf } from "../../nn/linear-layers.js";
import { constantParameter, uniformParameter } from "../../nn/variables.js";
import { quantizedWeightOf, weightShapeOf } from "../tensors/layers.js";

export interface AdapterSettings {
  rank: number;
  alpha: number;
  dropout: number;
}

/** A layer that computes `base(x) + (alpha / rank) · x Aᵀ Bᵀ`. */
export interface AdaptedLayer extends Module {
  /** [rank, in], or [rank, in, h, w] on a convolution. */
  lora_A: tf.Variable;
  /** [out, rank], or [out, rank, 1, 1]. It starts at zero, so a new adapter changes nothing. */
  lora_B: tf.Variable;
  /** The layer without its adapter. */
  readonly base_layer: Module;
  readonly settings: AdapterSettings;
  /** The one weight that does the work of the base and the adapter, summed in float32 and then rounded. */
  mergedWeight(storage: Storage): tf.Tensor;
}

export const baseWeightOf = (layer: Module): tf.Variable =>
  layer instanceof Conv2d ? layer.weight : plainWeightOf(layer);

function adapt(layer: AdaptedLayer, x: tf.Tensor): tf.Tensor {
  const { lora_A, lora_B, settings, training } = layer;
  const kept = training && settings.dropout > 0 ? fused.dropout(x, settings.dropout) : x;
  const scale = settings.alpha / settings.rank;
  if (!(layer instanceof Conv2d)) return fused.linear(tf.mul(fused.linear(kept, lora_A), scale), lora_B);
  return fused.conv2d(tf.mul(fused.conv2d(kept, lora_A, undefined, layer.geometry), scale), lora_B);
}

function mergedWeight(this: AdaptedLayer, storage: Storage): tf.Tensor {
  const { rank, alpha } = this.settings;
  const merge = () => {
    const [a, b] = [tf.reshape(this.lora_A, [rank, -1]), tf.reshape(this.lora_B, [-1, rank])];
    const change = inLayoutOf(this, tf.matMul(tf.mul(b, alpha / rank), a));
    const quantized = quantizedWeightOf(this);
    const weight = quantized ? inLayoutOf(this, quantized.dequantize()) : baseWeightOf(this);
    return toStorage(tf.add(weight, tf.reshape(change, weight.shape)), storage);
  };
  return tf.tidy(() => precisionPolicy.with(null, merge));
}

export function addAdapter(layer: Module, settings: AdapterSettings): void {
  const { rank, alpha, dropout } = settings;
  const shape = layer instanceof Conv2d ? layer.weight.shape : (wholeShapeOf(layer) ?? weightShapeOf(layer));
  const [outputs, ...window] = shape;
  const field = (value: tf.Variable) => ({ value, enumerable: true, writable: true });
  changeLayer(layer, {
    kind: "adapter",
    nestsUnder: "base_layer",
    members: {
      lora_A: field(uniformParameter([rank, ...window], 1 / Math.sqrt(tf.util.sizeFromShape(window)))),
      lora_B: field(constantParameter([outputs, rank, ...window.slice(1).fill(1)], 0)),
      base_layer: { value: seenFrom(layer, "adapter") },
      settings: { value: Object.freeze({ ...settings }) },
      mergedWeight: { value: mergedWeight },
      savedSettings: { value: () => ({ "lora.rank": rank, "lora.alpha": alpha }) },
      trainingSettings: { value: () => ({ "lora.dropout": dropout }) },
    },
    around: (next, [x]) => tf.tidy(() => tf.add(next(x) as tf.Tensor, adapt(layer as AdaptedLayer, x as tf.Tensor))),
  });
  agreeOn(layer, (layer as AdaptedLayer).lora_A);
  keepAdapterSlices(layer);
}
