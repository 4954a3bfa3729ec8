/** Arguments of stock layers that tfjs accepts and then ignores. The Trainer honours them, or says that it cannot. */
import * as tf from "@tensorflow/tfjs";
import { constraintOf, variableOf, withInnerLayers } from "../backend/layers-internals.js";
import { layoutsOf } from "../distributed/tensor-parallel/sharding.js";
import type { Module } from "../nn/index.js";
import { listNames } from "../nn/names.js";
import { UsageError } from "../support/errors.js";

type Layer = tf.layers.Layer;

const { calculateLosses } = tf.layers.Layer.prototype;
const sumsInnerPenalties = (layer: Layer) => layer.calculateLosses !== calculateLosses;

/** Each layer once, however often it is applied. tfjs counts every use, and misses the layers inside RNNs and wrappers. */
function penalizedLayers(module: Module): Layer[] {
  const all = module.namedLayers().flatMap(([, layer]) => withInnerLayers(layer));
  const leaves = [...new Set(all)].filter((layer) => !(layer instanceof tf.LayersModel));
  const covered = new Set(leaves.filter(sumsInnerPenalties).flatMap((layer) => withInnerLayers(layer).slice(1)));
  // A wrapper's `losses` is the very list of the layer inside it.
  const firstHolders = new Map(leaves.toReversed().map((layer) => [layer.losses, layer]));
  const isFirstHolder = (layer: Layer) =>
    layer.losses.length > 0 && (firstHolders.get(layer.losses) ?? layer) === layer;
  return leaves.filter((layer) => !covered.has(layer) && (isFirstHolder(layer) || sumsInnerPenalties(layer)));
}

/** The regularizers of a module's stock layers. */
export class Penalties {
  readonly #layers: Layer[];

  constructor(module: Module) {
    this.#layers = penalizedLayers(module);
  }

  compute(layers = this.#layers): tf.Tensor[] {
    return layers.flatMap((layer) => layer.calculateLosses());
  }

  /** Runs a step, and gives with its result the penalties that it did not compute itself. */
  beside<T>(step: () => T): [result: T, penalties: tf.Tensor[]] {
    const computed = new Set<Layer>();
    const undo = this.#layers.map((layer) => {
      const [own, method] = [Object.getOwnPropertyDescriptor(layer, "calculateLosses"), layer.calculateLosses];
      layer.calculateLosses = () => (computed.add(layer), method.call(layer));
      return () =>
        own ? Object.defineProperty(layer, "calculateLosses", own) : Reflect.deleteProperty(layer, "calculateLosses");
    });
    try {
      const result = step();
      return [result, this.compute(this.#layers.filter((layer) => !computed.has(layer)))];
    } finally {
      undo.forEach((restore) => restore());
    }
  }
}

/** Returns a function that projects the weights that have a constraint, to run after each optimizer step. */
export function constrainer(module: Module): (updated: ReadonlyMap<tf.Variable, unknown>) => void {
  const constrained = module.namedLayers().flatMap(([path, layer]) =>
    layer.weights.flatMap((weight) => {
      const constraint = constraintOf(weight);
      return constraint ? [{ path, variable: variableOf(weight), constraint }] : [];
    }),
  );
  const split = constrained.find(({ variable }) => layoutsOf(module).has(variable));
  if (split) {
    throw new UsageError(`The layer "${split.path}" has a constraint, which needs its whole weight. Do not split it.`);
  }
  return (updated) => {
    for (const { variable, constraint } of constrained) {
      if (updated.has(variable) && variable.trainable) tf.tidy(() => variable.assign(constraint.apply(variable)));
    }
  };
}

const WITHOUT_DILATION = ["DepthwiseConv2D", "Conv2DTranspose", "Conv3DTranspose"];
const className = (layer: Layer) => (layer.constructor as { className?: string }).className ?? "";
const fieldOf = (layer: Layer, name: string): unknown => Reflect.get(layer, name);
const makesMask = (layer: Layer) => className(layer) === "Masking" || fieldOf(layer, "maskZero") === true;

/** Whether a mask over the steps of a sequence arrives at this tensor. */
function isMasked(tensor: tf.SymbolicTensor, seen = new Set<tf.SymbolicTensor>()): boolean {
  if (tensor.shape.length < 3 || seen.has(tensor)) return false;
  seen.add(tensor);
  return makesMask(tensor.sourceLayer) || (tensor.inputs ?? []).some((input) => isMasked(input, seen));
}

const IGNORED: [applies: (layer: Layer) => boolean, what: string][] = [
  [
    (layer) =>
      WITHOUT_DILATION.includes(className(layer)) && [fieldOf(layer, "dilationRate")].flat().some((rate) => rate !== 1),
    "dilationRate, so it is 1",
  ],
  [
    (layer) => layer.inboundNodes.some(({ callArgs }) => typeof callArgs?.training === "boolean"),
    "the training argument of apply() in a functional model, so the model's own mode applies",
  ],
  [
    (layer) =>
      className(layer) === "GlobalAveragePooling1D" &&
      layer.inboundNodes.some(({ inputTensors }) => isMasked(inputTensors[0])),
    "the mask of the input, so padding counts in the mean",
  ],
  [
    (layer) => /Dropout/.test(className(layer)) && typeof fieldOf(layer, "seed") === "number",
    "the step when dropout has a seed, so it drops the same places in every batch. Use seedEverything instead",
  ],
];

/** What the Trainer cannot honour without changing what the model computes in plain tfjs. */
export function describeIgnoredArguments(module: Module): string[] {
  const models = module.namedModules().flatMap(([, part]) => Object.values(part));
  const outer = [
    ...module.namedLayers().map(([, layer]) => layer),
    ...models.filter((m) => m instanceof tf.LayersModel),
  ];
  const layers = [...new Set(outer.flatMap(withInnerLayers))];
  return IGNORED.flatMap(([applies, what]) => {
    const names = layers.filter(applies).map(({ name }) => name);
    return names.length > 0 ? [`In ${listNames(names, 3)}, tfjs ignores ${what}.`] : [];
  });
}

export const hasMaskedOutput = (model: tf.LayersModel): boolean => model.outputs.some((output) => isMasked(output));
