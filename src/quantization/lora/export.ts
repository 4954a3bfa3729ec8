import * as tf from "@tensorflow/tfjs";
import { storageOf, toStorage, type Storage } from "../../backend/index.js";
import type { Module } from "../../nn/index.js";
import { inLayoutOf, namedLinearLayers } from "../../nn/linear-layers.js";
import { joinPath } from "../../nn/names.js";
import { quantizedWeightOf, weightNameOf } from "../tensors/layers.js";
import { metadataOf } from "../tensors/manifest.js";
import { namedAdapters } from "./adapters.js";

/** A weight that is made only when it is written, so that an export does not hold a second model. */
export interface ExportedWeight {
  shape: number[];
  storage: Storage;
  /** The variable that it is made from, unless that is quantized. */
  source?: tf.Tensor;
  make(): tf.Tensor;
}

export interface Export {
  weights: Record<string, ExportedWeight>;
  /** What a file needs beside the weights, if any of them is quantized. */
  metadata?: Record<string, string>;
}

/**
 * A model's weights for saving; the model does not change. Adapters are merged into their layers. Quantized weights
 * stay quantized only under "auto" and without adapters. Otherwise they take `dtype`, for which "auto" means `usual`.
 */
export function exportWeights(model: Module, dtype: Storage | "auto", usual: Storage): Export {
  const kept = (tensor: tf.Tensor) => (dtype === "auto" ? storageOf(tensor) : dtype);
  const weights: Export["weights"] = {};
  for (const [name, tensor] of Object.entries(model.stateDict())) {
    weights[name] = {
      shape: tensor.shape,
      storage: kept(tensor),
      source: tensor,
      make: () => toStorage(tensor, kept(tensor)),
    };
  }
  const adapters = namedAdapters(model);
  const quantized = namedLinearLayers(model).flatMap(([path, layer]) => {
    const weight = quantizedWeightOf(layer);
    return weight ? [{ name: weightNameOf(path, layer), layer, weight }] : [];
  });
  if (dtype === "auto" && adapters.length === 0) {
    return { weights, metadata: quantized.length > 0 ? metadataOf(model) : undefined };
  }

  const storage = dtype === "auto" ? usual : dtype;
  for (const { name, layer, weight } of quantized) {
    for (const [suffix] of weight.suffixedVariables()) delete weights[name + suffix];
    const make = () => tf.tidy(() => toStorage(inLayoutOf(layer, weight.dequantize()), storage));
    weights[name] = { shape: weight.shape, storage, make };
  }
  for (const [path, layer] of adapters) {
    const inner = joinPath(path, "base_layer");
    const [base, bias] = [weights[weightNameOf(inner, layer)], weights[`${inner}.bias`]];
    for (const name of [weightNameOf(inner, layer), `${inner}.bias`, `${path}.lora_A`, `${path}.lora_B`])
      delete weights[name];
    weights[weightNameOf(path, layer)] = { ...base, make: () => layer.mergedWeight(base.storage) };
    if (bias) weights[`${path}.bias`] = bias;
  }
  return { weights };
}
