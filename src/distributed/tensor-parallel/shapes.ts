import * as tf from "@tensorflow/tfjs";
import { BYTES_PER_VALUE, storageOf } from "../../backend/index.js";
import { Embedding, Linear, type Module } from "../../nn/index.js";
import { isWithin, joinPath } from "../../nn/names.js";
import { Fp8Linear } from "../../precision/index.js";
import { UsageError } from "../../support/errors.js";
import { parseOptions } from "../../support/options.js";
import { rulesSchema, type LayerShape, type ShardRule, type TensorShape } from "../planning/rules.js";

/** A subclass may do anything with its output, so only these very classes are known to split. */
const KINDS = new Map<unknown, string>([
  [Linear, "Linear"],
  [Fp8Linear, "Linear"],
  [Embedding, "Embedding"],
]);

/** Declares that a class computes `x · kernel + bias` and nothing else, and works without its bias. */
export function splitAsLinear(layerClass: new (...sizes: never[]) => Module & { kernel: tf.Variable }): void {
  KINDS.set(layerClass, "Linear");
}

export const ownVariables = (layer: object) =>
  Object.entries(layer).filter((entry): entry is [string, tf.Variable] => entry[1] instanceof tf.Variable);

/** Every module that has variables of its own, and every stock layer. */
export function shapesOf(model: Module): LayerShape[] {
  const tensors = new Map<tf.Tensor, TensorShape>();
  for (const [name, tensor] of Object.entries(model.stateDict())) {
    tensors.set(tensor, { name, shape: tensor.shape, bytesPerValue: BYTES_PER_VALUE[storageOf(tensor)] });
  }
  const modules = model.namedModules().map(([path, layer]) => ({
    path,
    kind: KINDS.get(layer.constructor) ?? layer.constructor.name,
    paddingIdx: layer instanceof Embedding ? layer.paddingIdx : undefined,
    tensors: Object.fromEntries(ownVariables(layer).map(([field, variable]) => [field, tensors.get(variable)])),
  }));
  const stock = model.namedLayers().map(([path, layer]) => ({ path, kind: `tf.layers ${layer.getClassName()}` }));
  return [
    ...modules.filter((layer) => Object.keys(layer.tensors).length > 0),
    ...stock.map((layer) => ({ ...layer, tensors: {} })),
  ];
}

/** The rules of the outermost modules that have a `tensorParallelPlan` method. */
export function ownRules(model: Module): ShardRule[] {
  const rules: ShardRule[] = [];
  const planned: string[] = [];
  for (const [path, module] of model.namedModules() as [string, Module & { tensorParallelPlan?(): unknown }][]) {
    if (!module.tensorParallelPlan || planned.some((outer) => isWithin(path, outer))) continue;
    planned.push(path);
    const owner = `${module.constructor.name}.tensorParallelPlan()`;
    for (const rule of parseOptions(owner, rulesSchema, module.tensorParallelPlan())) {
      rules.push({ ...rule, match: [rule.match].flat().map((pattern) => joinPath(path, pattern)) });
    }
  }
  if (rules.length > 0) return rules;
  throw new UsageError(
    `${model.constructor.name} has no tensor-parallel plan. Give the plan option, or a tensorParallelPlan() method, ` +
      'with rules such as [{ match: "*.up", style: "column" }, { match: "*.down", style: "row" }]. Or use strategy "ddp".',
  );
}
