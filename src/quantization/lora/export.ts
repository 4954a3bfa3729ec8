import * as tf from "@tensorflow/tfjs";
import { storageOf, toStorage, type Storage } from "../../backend/index.js";
import type { Module } from "../../nn/index.js";
import { metadataOf } from "../tensors/manifest.js";
import { QuantizedLinear } from "../tensors/quantized-linear.js";
import { namedAdapters } from "./adapters.js";

/** A weight that is made only when it is written, so that an export does not hold a second model. */
export interface ExportedWeight {
  size: number;
  storage: Storage;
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
    weights[name] = { size: tensor.size, storage: kept(tensor), make: () => toStorage(tensor, kept(tensor)) };
  }
  const adapters = namedAdapters(model);
  const quantized = model
    .namedModules()
    .filter((entry): entry is [string, QuantizedLinear] => entry[1] instanceof QuantizedLinear);
  if (dtype === "auto" && adapters.length === 0) {
    return { weights, metadata: quantized.length > 0 ? metadataOf(model) : undefined };
  }

  const storage = dtype === "auto" ? usual : dtype;
  for (const [path, { weight }] of quantized) {
    for (const [suffix] of weight.suffixedVariables()) delete weights[`${path}.weight${suffix}`];
    const make = () => tf.tidy(() => toStorage(weight.dequantize(), storage));
    weights[`${path}.weight`] = { size: weight.shape[0] * weight.shape[1], storage, make };
  }
  for (const [path, adapter] of adapters) {
    const [base, bias] = ["weight", "bias"].map((field) => weights[`${path}.base_layer.${field}`]);
    for (const field of ["base_layer.weight", "base_layer.bias", "lora_A", "lora_B"])
      delete weights[`${path}.${field}`];
    weights[`${path}.weight`] = { ...base, make: () => adapter.mergedWeight(base.storage) };
    if (bias) weights[`${path}.bias`] = bias;
  }
  return { weights };
}
