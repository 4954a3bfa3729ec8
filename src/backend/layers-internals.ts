// The private parts of tf.layers and of the stock optimizers that we rely on, as of TensorFlow.js 4.22.
import * as tf from "@tensorflow/tfjs";

/** A layer and every layer that it wraps: cells, the two directions of an RNN, the layers of a model. */
export function withInnerLayers(layer: tf.layers.Layer): tf.layers.Layer[] {
  const found = new Set([layer]);
  for (const outer of found) {
    for (const value of Object.values(outer).flat()) if (value instanceof tf.layers.Layer) found.add(value);
  }
  return [...found];
}

/** Weights that no gradient ever updates. The public `nonTrainableWeights` mixes them with frozen ones. */
export function statisticsOf(layer: tf.layers.Layer): tf.LayerVariable[] {
  return withInnerLayers(layer).flatMap(
    (inner) => (inner as unknown as { _nonTrainableWeights: tf.LayerVariable[] })._nonTrainableWeights,
  );
}

/** One variable's share of a stock optimizer's state. `originalName` is "<variable name>/<kind>". */
export interface OptimizerSlot {
  originalName: string;
  variable: tf.Variable;
}

export interface StockOptimizerFields {
  learningRate?: number;
  iterations_?: number;
  setLearningRate?(rate: number): void;
}

/** A stock optimizer's state: shared variables (powers of beta), and lists with one slot per gradient position. */
export function optimizerInternals(optimizer: tf.Optimizer): {
  fields: StockOptimizerFields;
  shared: [string, tf.Variable][];
  slotLists: [string, OptimizerSlot[]][];
} {
  const entries = Object.entries(optimizer);
  return {
    fields: optimizer as unknown as StockOptimizerFields,
    shared: entries.filter(([, value]) => value instanceof tf.Variable),
    slotLists: entries.filter(([key, value]) => key.startsWith("accumulat") && Array.isArray(value)),
  };
}

/** The variable behind a layer's weight. Unlike `read()`, this also works once it is disposed. */
export function variableOf(weight: tf.LayerVariable): tf.Variable {
  return (weight as unknown as { val: tf.Variable }).val;
}
