import * as tf from "@tensorflow/tfjs";
import { Module } from "../../nn/index.js";
import { patternsSchema, selectPaths, type Patterns } from "../../nn/names.js";
import { UsageError, warnOnce } from "../../support/errors.js";
import { checkConfig, type QuantizationConfig } from "./configs.js";
import { checkModel, countHolders, namedLinearLayers, obstacleOf, plainWeightOf, quantizedWeightOf } from "./layers.js";
import { setQuantizedWeight, type LinearLayer, type Model } from "./layers.js";
import { explaining } from "./manifest.js";
import { buildQuantized, QuantizedTensor } from "./quantized-tensor.js";

/** A function of a linear layer's name and the layer, or name patterns such as "*.mlp". */
export type LayerFilter = ((name: string, layer: LinearLayer) => boolean) | Patterns;

function applyFilter(layers: [string, LinearLayer][], filter?: LayerFilter): [string, LinearLayer][] {
  if (filter === undefined) return layers;
  if (typeof filter === "function") return layers.filter(([name, layer]) => filter(name, layer));
  if (!patternsSchema.safeParse(filter).success) {
    throw new UsageError('quantize: the filter must be a function of (name, layer), or name patterns like "*.mlp".');
  }
  const names = layers.map(([name]) => name);
  const selected = selectPaths("quantize", names, filter);
  return layers.filter(([name]) => selected.includes(name));
}

function quantizeOne(layer: LinearLayer, config: QuantizationConfig): QuantizedTensor {
  return buildQuantized(() => {
    const matrix = layer instanceof Module ? plainWeightOf(layer) : tf.transpose(plainWeightOf(layer));
    const weight = config.quantizeWeight(matrix);
    if (weight instanceof QuantizedTensor && tf.util.arraysEqual(weight.shape, matrix.shape)) return weight;
    throw new UsageError(`the config's quantizeWeight must return a QuantizedTensor of the shape [${matrix.shape}]`);
  });
}

/**
 * Swaps the weights of linear and dense layers for quantized tensors, in place and one at a time, and returns the model.
 * Without a filter, a weight that an embedding shares stays as it is, since a quantized copy would only add memory.
 */
export function quantize<M extends Model>(model: M, config: QuantizationConfig, filter?: LayerFilter): M {
  checkModel("quantize", model);
  checkConfig("quantize", config);
  const chosen = applyFilter(namedLinearLayers(model), filter);
  const byWeight = new Map<tf.Variable, [string, LinearLayer][]>();
  for (const [name, layer] of chosen) {
    if (quantizedWeightOf(layer)) continue;
    const obstacle = obstacleOf(layer);
    if (obstacle) throw new UsageError(`Cannot quantize "${name}": ${obstacle}. A filter can leave it out.`);
    byWeight.set(plainWeightOf(layer), [...(byWeight.get(plainWeightOf(layer)) ?? []), [name, layer]]);
  }
  const holders = countHolders(model);
  let count = 0;
  for (const [original, users] of byWeight) {
    const isNeededElsewhere = (holders.get(original) as number) > users.length;
    if (isNeededElsewhere && filter === undefined) continue;
    const [name, first] = users[0];
    const weight = explaining(`Cannot quantize "${name}"`, () => quantizeOne(first, config));
    for (const [, layer] of users) setQuantizedWeight(layer, weight);
    if (!isNeededElsewhere) original.dispose();
    count++;
  }
  if (count === 0)
    warnOnce("quantize changed nothing: it found no linear layer that is selected, untied and not yet quantized.");
  return model;
}
