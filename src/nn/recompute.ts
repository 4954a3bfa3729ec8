import * as tf from "@tensorflow/tfjs";
import { checkpointed } from "../backend/index.js";
import { UsageError } from "../support/errors.js";
import { changeLayer, hasChange, undoAll, type Change, type Method, type Part, type Undo } from "./changes.js";
import { contentsOf } from "./contents.js";
import { Module } from "./module.js";
import { isWithin, selectPaths, type Patterns } from "./names.js";

/** Applies `change` to each tensor in a value, inside arrays and plain objects too. */
function mapTensors<Value>(value: Value, change: (tensor: tf.Tensor) => tf.Tensor): Value {
  if (value instanceof tf.Tensor) return change(value) as Value;
  if (Array.isArray(value)) return value.map((item) => mapTensors(item, change)) as Value;
  if (value?.constructor !== Object || !Object.values(value).some((field) => field instanceof tf.Tensor)) return value;
  return Object.fromEntries(Object.entries(value).map(([key, field]) => [key, mapTensors(field, change)])) as Value;
}

function runCheckpointed(name: string, forward: Method, args: unknown[]): tf.Tensor {
  const inputs: tf.Tensor[] = [];
  mapTensors(args, (tensor) => (inputs.push(tensor), tensor));
  return checkpointed((...tensors) => {
    let next = 0;
    const output = forward(...mapTensors(args, () => tensors[next++]));
    if (output instanceof tf.Tensor) return output;
    throw new UsageError(
      `Activation checkpointing needs "${name}" to return one tensor. Checkpoint its parts instead.`,
    );
  }, inputs);
}

function recomputation(part: Part, name: string): Change {
  const isModule = !(part instanceof tf.layers.Layer);
  if (isModule && !("forward" in part)) {
    throw new UsageError(`Activation checkpointing needs "${name}" to have a forward method.`);
  }
  const isTraining = ([, kwargs]: unknown[]) => (isModule ? part : (Object(kwargs) as Module)).training;
  return {
    kind: "recompute",
    around: (next, args) => (isTraining(args) ? runCheckpointed(name, next, args) : next(...args)),
  };
}

/**
 * Makes the module, or its outermost parts whose names match, recompute their activations in the backward pass while
 * training. `undo` leaves alone the parts that did so before.
 */
export function recomputeActivations(module: Module, patterns?: Patterns): { paths: string[]; undo: Undo } {
  const { modules, layers } = contentsOf(module, (value) => value instanceof Module);
  const parts = new Map<string, Part>([...modules, ...layers]);
  const matches =
    patterns === undefined ? [""] : selectPaths("Activation checkpointing", [...parts.keys()].slice(1), patterns);
  const paths = matches.filter((path) => !matches.some((other) => other !== path && isWithin(path, other)));
  const changes = paths
    .map((path) => [parts.get(path) as Part, path || module.constructor.name] as const)
    .filter(([part]) => !hasChange(part, "recompute"))
    .map(([part, name]) => [part, recomputation(part, name)] as const);
  return { paths, undo: undoAll(changes.map(([part, change]) => changeLayer(part, change))) };
}
