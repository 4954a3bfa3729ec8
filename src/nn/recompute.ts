import * as tf from "@tensorflow/tfjs";
import { checkpointed } from "../backend/index.js";
import { UsageError } from "../support/errors.js";
import type { Module } from "./module.js";
import { stockWeights } from "./stock-layers.js";

type Forward = (...args: unknown[]) => unknown;

/** Applies `change` to each tensor among the arguments, inside arrays too. */
function mapTensors(args: unknown[], change: (tensor: tf.Tensor) => tf.Tensor): unknown[] {
  return args.map((arg) =>
    Array.isArray(arg) ? mapTensors(arg, change) : arg instanceof tf.Tensor ? change(arg) : arg,
  );
}

function runCheckpointed(name: string, forward: Forward, args: unknown[], buffers: () => tf.Variable[]): tf.Tensor {
  const inputs: tf.Tensor[] = [];
  mapTensors(args, (tensor) => inputs[inputs.push(tensor) - 1]);
  let isReplay = false;
  return checkpointed((...tensors: tf.Tensor[]) => {
    // Running statistics must count each batch once, so the replay's updates are undone.
    const before = isReplay ? buffers().map((buffer) => ({ buffer, value: tf.clone(buffer) })) : [];
    isReplay = true;
    let next = 0;
    const output = forward(...mapTensors(args, () => tensors[next++]));
    for (const { buffer, value } of before) buffer.assign(value);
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
    const buffers = () => stockWeights(target).flatMap(({ variable, isBuffer }) => (isBuffer ? [variable] : []));
    (target as { call: unknown }).call = (inputs: unknown, kwargs?: { training?: boolean }) =>
      kwargs?.training ? runCheckpointed(name, call, [inputs, kwargs], buffers) : call(inputs, kwargs);
  } else {
    const module = target as Module & { forward?: Forward };
    const forward = module.forward?.bind(module);
    if (forward === undefined)
      throw new UsageError(`Activation checkpointing needs "${name}" to have a forward method.`);
    const buffers = () => module.namedBuffers().map(([, buffer]) => buffer);
    module.forward = (...args) => (module.training ? runCheckpointed(name, forward, args, buffers) : forward(...args));
  }
  wrapped.add(target);
}
