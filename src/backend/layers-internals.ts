// The private parts of tf.layers and of the stock optimizers that we rely on, as of TensorFlow.js 4.22.
import * as tf from "@tensorflow/tfjs";
import type { UPDATE_RULES } from "./addon.js";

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

/** Whether `setCallHook` gave the layer a function, which only the stock `call` runs. */
export const hasCallHook = (layer: tf.layers.Layer): boolean =>
  !!(layer as unknown as { _callHook: unknown })._callHook;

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

export function constraintOf(weight: tf.LayerVariable): { apply(w: tf.Tensor): tf.Tensor } | null {
  return (weight as unknown as { constraint: ReturnType<typeof constraintOf> }).constraint;
}

/** Only a stateful recurrent layer that has been built has `states_`. */
export function recurrentParts(layer: tf.layers.Layer) {
  return layer as unknown as { states_?: tf.Tensor[] | null; keptStates: tf.Tensor[][]; resetStates(): void };
}

export type Score = (targets: tf.Tensor, outputs: tf.Tensor) => tf.Tensor;

/** What `compile` gave a model. A Sequential keeps it on the functional model inside. */
export function compiledParts(outer: tf.LayersModel): {
  isCompiled: boolean;
  /** The loss and the metrics as they were given. */
  choices: unknown[];
  losses: Score[];
  metrics: { name: string; compute: Score; output: number }[];
  /** Checks shapes, orders named tensors and gives rank-1 ones a second axis, as `fit` does. */
  standardize(xs: unknown, ys: unknown): [tf.Tensor[], tf.Tensor[]];
} {
  const model = ((outer as unknown as { model?: unknown }).model ?? outer) as {
    optimizer?: tf.Optimizer;
    loss: unknown;
    metrics: unknown;
    lossFunctions: Score[];
    metricsTensors?: [Score, number][];
    getDedupedMetricsNames(): string[];
    standardizeUserDataXY(xs: unknown, ys: unknown): [tf.Tensor[], tf.Tensor[]];
  };
  const names = model.metricsTensors ? model.getDedupedMetricsNames().slice(1) : [];
  return {
    isCompiled: model.metricsTensors !== undefined && model.optimizer !== undefined,
    choices: [model.loss, model.metrics],
    losses: model.lossFunctions,
    metrics: (model.metricsTensors ?? []).map(([compute, output], index) => ({ name: names[index], compute, output })),
    standardize: (xs, ys) => model.standardizeUserDataXY(xs, ys),
  };
}

/** The functions that `compile` chooses for a loss and for metrics, found without building a model. */
export function stockScores(compile: tf.LayersModel["compile"], loss: string, metrics: string[]): Score[] {
  const model = { outputs: [null], outputNames: ["y"], internalOutputShapes: [[null, 2]] } as unknown as tf.LayersModel;
  compile.call(model, {
    optimizer: Object.create(tf.Optimizer.prototype, { applyGradients: { value: true } }),
    loss,
    metrics,
  });
  return [model.lossFunctions[0], ...model.metricsTensors.map(([compute]) => compute)];
}

export function replaceScores(model: tf.LayersModel, replace: (stock: Score) => Score): void {
  model.lossFunctions = model.lossFunctions.map(replace);
  model.metricsTensors = model.metricsTensors.map(([compute, output]) => [replace(compute), output]);
}

export interface Activation {
  apply(x: tf.Tensor): tf.Tensor;
  getClassName(): string;
}

/** The parts of a stock dense layer. Its kernel is shaped `[in, out]`. */
export function denseParts(layer: tf.layers.Layer) {
  return layer as unknown as {
    kernel: tf.LayerVariable;
    bias: tf.LayerVariable | null;
    activation: Activation;
  };
}

export function conv2dParts(layer: tf.layers.Layer) {
  return layer as unknown as ReturnType<typeof denseParts> & {
    strides: [number, number];
    dilationRate: [number, number];
    padding: string;
    dataFormat: string;
  };
}

export function layerNormalizationParts(layer: tf.layers.Layer) {
  return layer as unknown as {
    axis: number[];
    epsilon: number;
    gamma: tf.LayerVariable | null;
    beta: tf.LayerVariable | null;
  };
}

export function batchNormalizationParts(layer: tf.layers.Layer) {
  return layer as unknown as Record<"axis" | "epsilon" | "momentum", number> &
    Record<"movingMean" | "movingVariance", tf.LayerVariable> &
    Partial<Record<"gamma" | "beta", tf.LayerVariable>>;
}

/** The parts of the stock Activation and ReLU layers. */
export function rectifierParts(layer: tf.layers.Layer) {
  return layer as unknown as { activation?: Activation; maxValue?: number | null };
}

export function dropoutParts(layer: tf.layers.Layer) {
  return layer as unknown as { rate: number; seed?: number | null; getNoiseShape(x: tf.Tensor): number[] | null };
}

/** The parts of a stock recurrent cell, or of a stack of them. */
export function cellParts(cell: tf.layers.Layer) {
  return cell as unknown as ReturnType<typeof denseParts> &
    Record<"units" | "dropout" | "recurrentDropout", number> & {
      recurrentKernel: tf.LayerVariable;
      recurrentActivation?: Activation;
      dropoutFunc?: unknown;
      cells: tf.layers.Layer[];
    };
}

/** The stock layer classes are not exported, but they are registered for loading models. */
export function stockLayerPrototype(className: string): tf.layers.Layer {
  return tf.serialization.SerializationMap.getMap().classNameMap[className][0].prototype;
}

export function adamParts(optimizer: tf.AdamOptimizer) {
  return optimizer as unknown as {
    learningRate: number;
    beta1: number;
    beta2: number;
    epsilon: number;
    accBeta1: tf.Variable;
    accBeta2: tf.Variable;
    accumulatedFirstMoment: OptimizerSlot[];
    accumulatedSecondMoment: OptimizerSlot[];
    incrementIterations(): void;
  };
}

/** `decay` belongs to a rule's first slot, and `momentum` to its second. */
export interface UpdateSettings {
  rule: (typeof UPDATE_RULES)[number];
  rate: number;
  decay?: number;
  momentum?: number;
  eps?: number;
}

type OptimizerFields = Record<"learningRate" | "decay" | "momentum" | "epsilon" | "rho" | "beta1" | "beta2", number> &
  Record<"c" | "m" | "accBeta1" | "iteration", tf.Variable> &
  Record<"useNesterov" | "centered", boolean> &
  Record<`accumulat${string}`, OptimizerSlot[]> & { incrementIterations(): void };

/** The next step of a stock optimizer other than Adam. `finish` counts it. */
export function updateRuleOf(optimizer: tf.Optimizer) {
  const o = optimizer as unknown as OptimizerFields;
  const valueOf = (scalar: tf.Tensor) => scalar.dataSync()[0];
  const step = (settings: UpdateSettings, slotLists: OptimizerSlot[][], advance?: () => void) => ({
    settings,
    slotLists,
    finish() {
      if (advance) tf.tidy(advance);
      o.incrementIterations();
    },
  });
  const { learningRate: rate, epsilon: eps } = o;
  // To `instanceof`, every tfjs optimizer is of every optimizer class.
  const is = (kind: unknown) => optimizer.constructor === kind;
  if (is(tf.MomentumOptimizer)) {
    const rule = o.useNesterov ? "nesterov" : "momentum";
    return step({ rule, rate: -valueOf(o.c), decay: valueOf(o.m) }, [o.accumulations]);
  }
  if (is(tf.SGDOptimizer)) return step({ rule: "sgd", rate: -valueOf(o.c) }, []);
  if (is(tf.RMSPropOptimizer)) {
    const slots = [o.accumulatedMeanSquares, o.accumulatedMoments, ...(o.centered ? [o.accumulatedMeanGrads] : [])];
    return step(
      { rule: o.centered ? "centeredRmsProp" : "rmsProp", rate, decay: o.decay, momentum: o.momentum, eps },
      slots,
    );
  }
  if (is(tf.AdagradOptimizer)) {
    return step({ rule: "adagrad", rate, eps: tf.backend().epsilon() }, [o.accumulatedGrads]);
  }
  if (is(tf.AdadeltaOptimizer)) {
    return step({ rule: "adadelta", rate, decay: o.rho, eps }, [o.accumulatedGrads, o.accumulatedUpdates]);
  }
  const corrected = rate / (valueOf(o.iteration) * o.decay + 1) / (1 - valueOf(o.accBeta1));
  const slots = [o.accumulatedFirstMoment, o.accumulatedWeightedInfNorm];
  return step({ rule: "adamax", rate: corrected, decay: o.beta1, momentum: o.beta2, eps }, slots, () => {
    o.iteration.assign(tf.add(o.iteration, 1));
    o.accBeta1.assign(tf.mul(o.accBeta1, o.beta1));
  });
}

/** Takes `old` off a layer's weights without disposing them, and adds the given variables as ones that never train. */
export function replaceLayerWeights(
  layer: tf.layers.Layer,
  old: tf.LayerVariable[],
  added: (readonly [name: string, variable: tf.Variable])[],
): tf.LayerVariable[] {
  const lists = layer as unknown as Record<"_trainableWeights" | "_nonTrainableWeights", tf.LayerVariable[]>;
  const weights = added.map(([name, variable]) => {
    const weight = new tf.LayerVariable(variable, variable.dtype, name, false);
    variableOf(weight).dispose();
    // Unfreezing a layer sets `trainable` on all its weights.
    return Object.defineProperty(Object.assign(weight, { val: variable }), "trainable", { get: () => false, set() {} });
  });
  const stays = (weight: tf.LayerVariable) => !old.includes(weight);
  lists._trainableWeights = lists._trainableWeights.filter(stays);
  lists._nonTrainableWeights = [...lists._nonTrainableWeights.filter(stays), ...weights];
  return weights;
}

interface NewWeight {
  layer: tf.layers.Layer;
  shape?: number[];
  regularizer?: unknown;
}

/** Wraps the making of each stock layer's weight. */
export function wrapAddWeight(wrap: (add: () => tf.LayerVariable, weight: NewWeight) => tf.LayerVariable): void {
  type AddWeight = (this: tf.layers.Layer, ...args: unknown[]) => tf.LayerVariable;
  const prototype = tf.layers.Layer.prototype as unknown as { addWeight: AddWeight };
  const stock = prototype.addWeight;
  prototype.addWeight = function (...args) {
    return wrap(() => stock.apply(this, args), { layer: this, shape: args[1] as number[], regularizer: args[4] });
  };
}

/** Takes the inputs, the targets and each output's sample weights or null. Gives the loss and the metrics. */
type TrainFunction = (batch: (tf.Tensor | null)[]) => tf.Scalar[];

/** Wraps the step that `fit`, `fitDataset` and `trainOnBatch` run. A Sequential leaves it to the model inside. */
export function wrapTrainFunction(wrap: (model: tf.LayersModel, stock: TrainFunction) => TrainFunction): void {
  const prototype = tf.LayersModel.prototype as unknown as { makeTrainFunction(this: tf.LayersModel): TrainFunction };
  const make = prototype.makeTrainFunction;
  prototype.makeTrainFunction = function () {
    return wrap(this, make.call(this));
  };
}

/** The model that runs a Sequential, or else the model itself. */
export const functionalModelOf = (model: tf.layers.Layer): tf.LayersModel =>
  (model instanceof tf.Sequential && Reflect.get(model, "model")) || model;

/** What the training step of a compiled model works with. */
export function fitParts(outer: tf.LayersModel) {
  const model = functionalModelOf(outer) as unknown as {
    optimizer_: tf.Optimizer;
    collectedTrainableWeights: tf.LayerVariable[];
    loss: unknown;
    metrics: unknown;
    lossFunctions: Score[];
    metricsTensors: [Score, number][];
  };
  const { loss, metrics, lossFunctions, metricsTensors, optimizer_: optimizer } = model;
  return {
    optimizer,
    variables: () => model.collectedTrainableWeights.map(variableOf),
    scores: () => [...lossFunctions, ...metricsTensors.map(([metric]) => metric)],
    /** All that runs in the forward pass. */
    roots: { model: outer, loss, metrics, lossFunctions, metricsTensors },
    withOptimizer<T>(standIn: Pick<tf.Optimizer, "minimize">, step: () => T): T {
      model.optimizer_ = standIn as tf.Optimizer;
      try {
        return step();
      } finally {
        model.optimizer_ = optimizer;
      }
    },
  };
}

/** The graph of which a layer is part, and what serves only to build it or to constrain it after an update. */
const IDLE_LAYER_FIELD = /^(in|out)boundNodes$|^(input|state)Spec$|Initializer$|[cC]onstraint$|^initialWeights$/;

/** The fields of any object that can bear on a forward pass. Of a model's, only its layers and replaced methods do. */
export function fieldsThatRun(object: object): string[] {
  const keys = Array.isArray(object) ? Object.keys(object) : Object.getOwnPropertyNames(object);
  if (object instanceof tf.LayersModel) {
    const isMethod = (key: string) => typeof Reflect.get(object, key) === "function" && key in tf.LayersModel.prototype;
    return keys.filter((key) => key === "layers" || key === "model" || isMethod(key));
  }
  const isStock = object instanceof tf.layers.Layer || object instanceof tf.LayerVariable;
  return isStock ? keys.filter((key) => !IDLE_LAYER_FIELD.test(key)) : keys;
}
