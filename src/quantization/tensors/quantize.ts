import * as tf from "@tensorflow/tfjs";
import type { Part } from "../../nn/changes.js";
import type { Linear } from "../../nn/index.js";
import { filterLayers, type NameFilter } from "../../nn/layer-filter.js";
import { inLayoutOf, namedLinearLayers, plainWeightOf } from "../../nn/linear-layers.js";
import { patternsSchema, selectPaths, type Patterns } from "../../nn/names.js";
import type { Model } from "../../nn/parts.js";
import { UsageError, warnOnce } from "../../support/errors.js";
import { checkConfig, type QuantizationConfig } from "./configs.js";
import { checkModel, countHolders, obstacleOf, quantizedWeightOf, setQuantizedWeight } from "./layers.js";
import { explaining } from "./manifest.js";
import type { QuantizedLinear } from "./quantized-linear.js";
import { buildQuantized, QuantizedTensor } from "./quantized-tensor.js";

type FilteredLayer = Linear | QuantizedLinear | tf.layers.Layer;

/** A function of a linear layer's name and the layer, or name patterns such as "*.mlp". */
export type LayerFilter = NameFilter<FilteredLayer> | Patterns;

function applyFilter(layers: [string, Part][], filter?: LayerFilter): [string, Part][] {
  if (filter === undefined) return layers;
  if (typeof filter === "function") return filterLayers("quantize", layers, filter as NameFilter<Part>);
  if (!patternsSchema.safeParse(filter).success) {
    throw new UsageError('quantize: the filter must be a function of (name, layer), or name patterns like "*.mlp".');
  }
  const names = layers.map(([name]) => name);
  const selected = selectPaths("quantize", names, filter);
  return layers.filter(([name]) => selected.includes(name));
}

function quantizeOne(layer: Part, config: QuantizationConfig): QuantizedTensor {
  return buildQuantized(() => {
    const matrix = inLayoutOf(layer, plainWeightOf(layer));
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
  const byWeight = new Map<tf.Variable, [string, Part][]>();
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

/** torchao's name for `quantize`. As there, a filter function takes the layer first and then its name. */
export function quantize_<M extends Model>(
  model: M,
  config: QuantizationConfig,
  filter?: ((layer: FilteredLayer, name: string) => boolean) | Patterns,
): M {
  return quantize(model, config, typeof filter === "function" ? (name, layer) => filter(layer, name) : filter);
}
