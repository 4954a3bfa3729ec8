/** The graph of ops that have been called and have not run yet. */
import type * as tf from "@tensorflow/tfjs";
import { callSite, DeferredTensor, retain, type CallSite } from "../../backend/engine-hook.js";
import type { Storage } from "../../backend/formats.js";
import { precisionPolicy, type PrecisionPolicy } from "../../backend/kernel-precision.js";
import { storageOf } from "../../backend/storage.js";
import { copyAttrs, expectDeferredTensors, isDeferred, type OpCall } from "../intercept.js";
import { inferStorage, type Layout } from "./infer.js";

/** Whoever put an op off, and computes it when it is needed. */
export interface Evaluator {
  evaluate(value: Value): void;
}

export interface PendingOp extends Omit<OpCall, "inputs"> {
  inputs: Value[];
  site: CallSite;
  policy: PrecisionPolicy | null;
  evaluator: Evaluator;
}

/** Values that must be computed before the compiled call returns, oldest first. */
export const outstanding = new Set<Value>();

const snapshots = new WeakMap<tf.Tensor, Value>();

/**
 * What a tensor held, or will hold, at one moment. It keeps its data alive for the ops that wait on it, whether the
 * tensor is disposed or assigned to in the meantime.
 */
export class Value {
  /** The ops that wait on this value. */
  readonly users = new Set<Value>();
  /** What the user's code and the tape know this value as. */
  readonly tensor: tf.Tensor;
  readonly shape: number[];
  readonly dtype: tf.DataType;
  /** Set until the value is computed. */
  op?: PendingOp;
  /** Set once it is. */
  data?: tf.Tensor;
  /** Whether the compiled function returned it. */
  isReturned = false;

  private constructor(
    { shape, dtype }: Layout,
    public storage: Storage,
    tensor?: tf.Tensor,
  ) {
    this.tensor = tensor ?? new DeferredTensor(shape, dtype, this);
    this.shape = this.tensor.shape;
    this.dtype = dtype;
  }

  static of(tensor: tf.Tensor): Value {
    if (isDeferred(tensor)) return tensor.source as Value;
    const known = snapshots.get(tensor);
    if (known?.data?.dataId === tensor.dataId) return known;
    const value = new Value(tensor, storageOf(tensor), tensor);
    value.data = retain(tensor);
    snapshots.set(tensor, value);
    return value;
  }

  static defer({ target, keys, attrs, inputs: tensors }: OpCall, layout: Layout, evaluator: Evaluator): Value {
    expectDeferredTensors();
    const [site, policy] = [callSite(), precisionPolicy.value];
    // No pattern may reach into another tape or autocast scope.
    for (const input of tensors.filter(isDeferred).map(Value.of)) {
      if (input.op?.site.tape !== site.tape || input.op.policy !== policy) input.dataId();
    }
    const inputs = tensors.map(Value.of);
    const value = new Value(layout, inferStorage(target, inputs));
    value.op = { target, keys, attrs: copyAttrs(attrs), inputs, site, policy, evaluator };
    for (const input of inputs) input.users.add(value);
    outstanding.add(value);
    return value;
  }

  get size(): number {
    return this.tensor.size;
  }

  /** Computes the value if need be. */
  dataId(): object {
    if (!this.tensor.isDisposed) this.op?.evaluator.evaluate(this);
    return this.data?.dataId ?? this;
  }

  resolve(data: tf.Tensor): void {
    this.data = data;
    this.storage = storageOf(data);
    for (const input of this.#detach()) input.release();
  }

  /** Frees this value and those before it, as far as nothing can ask for them any more. */
  release(): void {
    for (let values: Value[] = [this], value = values.pop(); value; value = values.pop()) {
      if (value.users.size > 0 || (isDeferred(value.tensor) && !value.tensor.isDisposed)) continue;
      value.data?.dispose();
      value.data = undefined;
      values.push(...value.#detach());
    }
  }

  #detach(): Value[] {
    const inputs = this.op?.inputs ?? [];
    this.op = undefined;
    outstanding.delete(this);
    for (const input of inputs) input.users.delete(this);
    return inputs;
  }
}
