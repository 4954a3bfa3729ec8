import * as tf from "@tensorflow/tfjs";
import { contentsOf } from "../../nn/contents.js";
import { Module } from "../../nn/index.js";
import { patternsSchema, selectPaths, type Patterns } from "../../nn/names.js";
import { UsageError, warnOnce } from "../../support/errors.js";
import { isQuantizationConfig, type QuantizationConfig } from "./configs.js";
import { asModule, namedLinearLayers, obstacleOf, plainWeightOf, quantizedWeightOf } from "./layers.js";
import { setQuantizedWeight, type LinearLayer, type Model } from "./layers.js";
import { buildQuantized, QuantizedTensor } from "./quantized-tensor.js";

/** A function of a linear layer's name and the layer, or name patterns such as "*.mlp". */
export type LayerFilter = ((name: string, layer: LinearLayer) => boolean) | Patterns;

export function checkModel(owner: string, model: Model): void {
  if (model instanceof Module || model instanceof tf.LayersModel) return;
  throw new UsageError(`${owner} needs an nn.Module or a tf.LayersModel as its model.`);
}

/** How many fields of the model hold each variable. */
export function countHolders(model: Model): Map<tf.Variable, number> {
  const { parameters, buffers, aliases } = contentsOf(asModule(model), (value) => value instanceof Module);
  const variables = new Map([...parameters, ...buffers]);
  const counts = new Map([...variables.values()].map((variable) => [variable, 1]));
  for (const path of aliases.values()) {
    const variable = variables.get(path) as tf.Variable;
    counts.set(variable, (counts.get(variable) as number) + 1);
  }
  return counts;
}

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

function quantizeOne(name: string, layer: LinearLayer, config: QuantizationConfig): QuantizedTensor {
  try {
    return buildQuantized(() => {
      const matrix = layer instanceof Module ? plainWeightOf(layer) : tf.transpose(plainWeightOf(layer));
      const weight = config.quantizeWeight(matrix);
      if (weight instanceof QuantizedTensor && tf.util.arraysEqual(weight.shape, matrix.shape)) return weight;
      throw new UsageError(`the config's quantizeWeight must return a QuantizedTensor of the shape [${matrix.shape}]`);
    });
  } catch (error) {
    if (!(error instanceof UsageError)) throw error;
    throw new UsageError(`Cannot quantize "${name}": ${error.message.replace(/\.$/, "")}.`, { cause: error });
  }
}

/**
 * Swaps the weights of linear and dense layers for quantized tensors, in place and one at a time, and returns the model.
 * Without a filter, a weight that an embedding shares stays as it is, since a quantized copy would only add memory.
 */
export function quantize<M extends Model>(model: M, config: QuantizationConfig, filter?: LayerFilter): M {
  checkModel("quantize", model);
  if (!isQuantizationConfig(config)) {
    throw new UsageError("quantize needs a config, such as new Float8WeightOnlyConfig().");
  }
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
    const weight = quantizeOne(...users[0], config);
    for (const [, layer] of users) setQuantizedWeight(layer, weight);
    if (!isNeededElsewhere) original.dispose();
    count++;
  }
  if (count === 0) warnOnce("quantize changed nothing: it found no linear layer that is selected, untied and not yet quantized.");
  return model;
}
