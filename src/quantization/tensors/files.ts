/** A quantized model as one safetensors file. */
import * as tf from "@tensorflow/tfjs";
import { SafetensorsFile, saveSafetensors } from "../../io/index.js";
import type { Part } from "../../nn/changes.js";
import { namedLinearLayers, plainWeightOf } from "../../nn/linear-layers.js";
import { listNames } from "../../nn/names.js";
import type { Model } from "../../nn/parts.js";
import { UsageError } from "../../support/errors.js";
import { asModule, checkModel, obstacleOf, quantizedWeightOf } from "./layers.js";
import { setQuantizedWeight, variablesByPath, weightNameOf, weightShapeOf } from "./layers.js";
import { explaining, manifestIn, metadataOf, readQuantized, storedNames, type Manifest } from "./manifest.js";
import type { QuantizedTensor } from "./quantized-tensor.js";

/** Saves all of a model's weights, the quantized ones as they are. */
export function saveQuantized(model: Model, path: string): void {
  checkModel("saveQuantized", model);
  saveSafetensors(path, asModule(model).stateDict(), metadataOf(model));
}

/** The layers that take each quantized weight of the file. */
function findTargets(model: Model, { weights }: Manifest): Map<string, [string, Part][]> {
  const layers = new Map(namedLinearLayers(model).map(([path, layer]) => [weightNameOf(path, layer), layer]));
  const target = (name: string, shape: number[]): [string, Part] => {
    const layer = layers.get(name);
    if (!layer) throw new UsageError(`the model has no linear layer with the weight "${name}"`);
    const obstacle = obstacleOf(layer);
    if (obstacle) throw new UsageError(`the layer of "${name}" cannot be quantized: ${obstacle}`);
    if (tf.util.arraysEqual(weightShapeOf(layer), shape)) return [name, layer];
    throw new UsageError(`"${name}" is [${shape}] in the file but [${weightShapeOf(layer)}] in the model`);
  };
  return new Map(
    Object.entries(weights).map(([name, { shape, aliases = [] }]) => [
      name,
      [name, ...aliases].map((each) => target(each, shape)),
    ]),
  );
}

/** The file's other tensors must be exactly what the model still needs once its quantized weights are in. */
function checkPlainNames(model: Model, replaced: [string, Part][], file: SafetensorsFile, names: string[]): void {
  const remaining = variablesByPath(model);
  for (const [name, layer] of replaced) {
    for (const [suffix] of quantizedWeightOf(layer)?.suffixedVariables() ?? [[""]]) remaining.delete(name + suffix);
  }
  const given = new Set(names.map((name) => remaining.get(name)));
  const missing = [...remaining].filter(([, variable]) => !given.has(variable)).map(([name]) => name);
  const unfit = names.filter((name) => `${remaining.get(name)?.shape}` !== `${file.info(name).shape}`);
  const faults = [
    ...(missing.length > 0 ? [`it lacks ${listNames(missing)}`] : []),
    ...(unfit.length > 0 ? [`the model has no place of the right shape for ${listNames(unfit)}`] : []),
  ];
  if (faults.length > 0) throw new UsageError(`${faults.join(", and ")}. Build the model as it was when it was saved`);
}

function install(model: Model, weights: Map<string, QuantizedTensor>, targets: Map<string, [string, Part][]>) {
  const old = new Set<tf.Variable>();
  for (const [name, weight] of weights) {
    for (const [, layer] of targets.get(name) ?? []) {
      const variables = Object.values(quantizedWeightOf(layer)?.fields ?? [plainWeightOf(layer)]);
      for (const variable of variables) old.add(variable);
      setQuantizedWeight(layer, weight);
    }
  }
  for (const variable of variablesByPath(model).values()) old.delete(variable);
  for (const variable of old) variable.dispose();
}

function loadFrom(file: SafetensorsFile, model: Model): void {
  const manifest = manifestIn(file.metadata);
  if (!manifest) throw new UsageError("saveQuantized did not write it. Use loadSafetensors and loadStateDict");
  const entries = Object.entries(manifest.weights);
  const targets = findTargets(model, manifest);
  const fieldNames = new Set(entries.flatMap(([name, entry]) => Object.values(storedNames(name, entry))));
  const plainNames = file.names.filter((name) => !fieldNames.has(name));
  checkPlainNames(model, [...targets.values()].flat(), file, plainNames);

  const weights = new Map<string, QuantizedTensor>();
  try {
    for (const [name, entry] of entries) weights.set(name, readQuantized(name, entry, file.read.bind(file)));
    tf.tidy(() => {
      const state = Object.fromEntries(plainNames.map((name) => [name, file.read(name)]));
      // The first change, and the last step that can be refused.
      asModule(model).loadStateDict(state, { strict: false });
    });
  } catch (error) {
    for (const weight of weights.values()) weight.dispose();
    throw error;
  }
  install(model, weights, targets);
}

/**
 * Loads what `saveQuantized` wrote into a model of the same structure, whatever weights it has now, and returns the
 * model. If the file is refused, the model is as it was.
 */
export function loadQuantized<M extends Model>(model: M, path: string): M {
  checkModel("loadQuantized", model);
  const file = SafetensorsFile.open(path);
  try {
    explaining(`Cannot load ${path}`, () => loadFrom(file, model));
  } finally {
    file.close();
  }
  return model;
}
