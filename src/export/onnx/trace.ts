/** Records the kernels of one forward pass. */
import * as tf from "@tensorflow/tfjs";
import { copyAttrs, CUSTOM_GRADIENT, interceptor, type Attrs, type Interceptor } from "../../graph/intercept.js";
import { hostOpListener } from "../../nn/host-op.js";
import type { Size } from "./sizes.js";

/** A tensor of a trace. */
export interface Traced {
  /** Its place among the trace's tensors. */
  index: number;
  shape: number[];
  dtype: tf.DataType;
  /** Its values, unless they depend on an input. */
  constant?: tf.Tensor;
  /** The tensor that it is, if no op of the trace made it. */
  source?: tf.Tensor;
}

export interface TracedOp {
  kernel: string;
  /** By the kernel's names for them, or by their places in a list. */
  inputs: Record<string, Traced>;
  attrs: Attrs;
  outputs: Traced[];
}

/** An input of the graph, as the model takes it. */
export interface TracedInput {
  name: string;
  shape: Size[];
  value: Traced;
}

export class Trace {
  readonly values: Traced[] = [];
  readonly ops: TracedOp[] = [];
  readonly inputs: TracedInput[] = [];
  outputs: Record<string, Traced> = {};
  readonly #byId = new Map<number, Traced>();
  /** A function with a custom gradient returns its last kernel's data in a new tensor. */
  readonly #byData = new WeakMap<object, Traced>();

  #add(tensor: tf.Tensor, isConstant: boolean): Traced {
    const constant = isConstant ? interceptor.with(null, () => tf.keep(tf.clone(tensor))) : undefined;
    const value = { index: this.values.length, shape: tensor.shape, dtype: tensor.dtype, constant };
    this.values.push(value);
    this.#byId.set(tensor.id, value);
    this.#byData.set(tensor.dataId, value);
    return value;
  }

  #valueOf(tensor: tf.Tensor): Traced {
    const known = this.#byId.get(tensor.id);
    if (known) return known;
    const twin = this.#byData.get(tensor.dataId);
    if (twin?.dtype === tensor.dtype && tf.util.arraysEqual(twin.shape, tensor.shape)) return twin;
    return Object.assign(this.#add(tensor, true), { source: tensor });
  }

  #record(kernel: string, given: [string, tf.Tensor][], attrs: Attrs, results: tf.Tensor[], isHostOp = false): void {
    const inputs = Object.fromEntries(given.map(([key, tensor]) => [key, this.#valueOf(tensor)]));
    const isConstant = !isHostOp && Object.values(inputs).every(({ constant }) => constant);
    this.ops.push({
      kernel,
      inputs,
      attrs: copyAttrs(attrs),
      outputs: results.map((each) => this.#add(each, isConstant)),
    });
  }

  /** Declares a tensor to be an input, also in the middle of a run. */
  input(name: string, shape: Size[], tensor: tf.Tensor): tf.Tensor {
    this.inputs.push({ name, shape, value: this.#add(tensor, false) });
    return tensor;
  }

  run(forward: () => Record<string, tf.Tensor>): void {
    const watcher: Interceptor = {
      call: ({ target, keys, inputs, attrs }, run) => {
        if (target === CUSTOM_GRADIENT) return interceptor.with(watcher, run);
        const result = run();
        this.#record(
          target,
          inputs.map((input, i) => [keys?.[i] ?? `${i}`, input]),
          attrs,
          [result].flat(),
        );
        return result;
      },
    };
    const onHostOp: typeof hostOpListener.value = (name, inputs, attrs, result) =>
      this.#record(name, Object.entries(inputs), attrs, [result], true);
    tf.tidy(() => {
      const outputs = hostOpListener.with(onHostOp, () => interceptor.with(watcher, forward));
      this.outputs = Object.fromEntries(Object.entries(outputs).map(([name, tensor]) => [name, this.#valueOf(tensor)]));
    });
  }

  dispose(): void {
    for (const { constant } of this.values) constant?.dispose();
  }
}
