import * as tf from "@tensorflow/tfjs";
import { BYTES_PER_VALUE, storageOf } from "../../backend/index.js";
import { Embedding, type Module } from "../../nn/index.js";
import { isPlainLinear } from "../../nn/linear-layers.js";
import { isWithin, joinPath } from "../../nn/names.js";
import { VariableGroup } from "../../nn/variable-group.js";
import { UsageError } from "../../support/errors.js";
import { parseOptions } from "../../support/options.js";
import { rulesSchema, type LayerShape, type ShardRule, type TensorShape } from "../planning/rules.js";

export const ADAPTER_FIELDS = ["lora_A", "lora_B"];

/** A forward pass of a subclass's own may do anything with its output, so such a layer is not known to split. */
function kindOf(layer: Module): string {
  if (isPlainLinear(layer)) return "Linear";
  const { name } = layer.constructor;
  if (layer instanceof Embedding && Object.getPrototypeOf(layer).forward === Embedding.prototype.forward)
    return "Embedding";
  return name === "Linear" || name === "Embedding" ? `custom ${name}` : name;
}

export const ownVariables = (layer: object) =>
  Object.entries(layer).filter((entry): entry is [string, tf.Variable] => entry[1] instanceof tf.Variable);

/** Every module that has variables of its own, and every stock layer. */
export function shapesOf(model: Module): LayerShape[] {
  const tensors = new Map<tf.Tensor, TensorShape>();
  for (const [name, tensor] of Object.entries(model.stateDict())) {
    tensors.set(tensor, { name, shape: tensor.shape, bytesPerValue: BYTES_PER_VALUE[storageOf(tensor)] });
  }
  const tensorsOf = (layer: Module) =>
    Object.entries(layer).flatMap(([field, value]): [string, TensorShape | undefined][] => {
      if (value instanceof tf.Variable) return ADAPTER_FIELDS.includes(field) ? [] : [[field, tensors.get(value)]];
      if (!(value instanceof VariableGroup)) return [];
      // A quantized weight is [outputs, inputs] in any layer, and is named after its first variable.
      const values = Object.assign(tensors.get(value.suffixedVariables()[0][1]) as TensorShape, { shape: value.shape });
      return [["weight", values]];
    });
  const modules = model.namedModules().map(([path, layer]) => ({
    path,
    kind: kindOf(layer),
    paddingIdx: layer instanceof Embedding ? layer.paddingIdx : undefined,
    tensors: Object.fromEntries(tensorsOf(layer)),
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
