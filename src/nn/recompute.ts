import * as tf from "@tensorflow/tfjs";
import { checkpointed } from "../backend/index.js";
import { UsageError } from "../support/errors.js";
import type { Module } from "./module.js";

type Forward = (...args: unknown[]) => unknown;

/** Applies `change` to each tensor among the arguments, inside arrays too. */
function mapTensors(args: unknown[], change: (tensor: tf.Tensor) => tf.Tensor): unknown[] {
  return args.map((arg) =>
    Array.isArray(arg) ? mapTensors(arg, change) : arg instanceof tf.Tensor ? change(arg) : arg,
  );
}

function runCheckpointed(name: string, forward: Forward, args: unknown[]): tf.Tensor {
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

const wrapped = new WeakSet<object>();

/** Makes a module or stock layer recompute its activations in the backward pass, while it is training. */
export function recomputeInBackward(target: Module | tf.layers.Layer, name: string): void {
  if (wrapped.has(target)) return;
  if (target instanceof tf.layers.Layer) {
    const call = target.call.bind(target) as Forward;
    (target as { call: unknown }).call = (inputs: unknown, kwargs?: { training?: boolean }) =>
      kwargs?.training ? runCheckpointed(name, call, [inputs, kwargs]) : call(inputs, kwargs);
  } else {
    const module = target as Module & { forward?: Forward };
    const forward = module.forward?.bind(module);
    if (forward === undefined)
      throw new UsageError(`Activation checkpointing needs "${name}" to have a forward method.`);
    module.forward = (...args) => (module.training ? runCheckpointed(name, forward, args) : forward(...args));
  }
  wrapped.add(target);
}
