/** Column and row layers, under DeepSpeed's names. Each wraps a plain layer that holds this rank's slice. */
import * as tf from "@tensorflow/tfjs";
import { storageOf, toStorage } from "../../backend/index.js";
import { Module, type Linear } from "../../nn/index.js";
import { IS_WRAPPER } from "../../nn/wrapper.js";
import type { Communicator } from "../communication/communicator.js";
import { sum } from "../sizes.js";
import { enterRegion, sumOverRanks, takeFeatures } from "./mappings.js";

export abstract class ParallelLayer<Inner extends Module> extends Module {
  /** @internal */
  readonly [IS_WRAPPER] = true;
  readonly #group: Communicator;

  constructor(
    /** Computes this rank's share. FP8 training, measurement and quantization change or replace it. */
    public inner: Inner,
    group: Communicator,
  ) {
    super();
    this.#group = group;
  }

  protected get group(): Communicator {
    return this.#group;
  }
}

abstract class ParallelLinear extends ParallelLayer<Linear> {
  /** This rank's slice. */
  get weight(): tf.Variable {
    return this.inner.weight;
  }

  get inFeatures(): number {
    return this.inner.inFeatures;
  }

  get outFeatures(): number {
    return this.inner.outFeatures;
  }
}

/** Column parallel: the whole input gives this rank's output features, with no communication on the way forward. */
export class LinearLayer extends ParallelLinear {
  get bias(): tf.Variable | undefined {
    return this.inner.bias;
  }

  forward(x: tf.Tensor): tf.Tensor {
    return this.inner.forward(enterRegion(x, this.group));
  }
}

/** Row parallel, in steps: `forward` is the local product alone. Follow it with `allReduce` and `postAllReduce`. */
export class ScopedLinearAllReduce extends ParallelLinear {
  /** Whole on every rank, and added once, after the sum. */
  bias?: tf.Variable;

  constructor(inner: Linear, group: Communicator) {
    super(inner, group);
    this.bias = inner.bias;
    inner.bias = undefined;
  }

  forward(x: tf.Tensor): tf.Tensor {
    return this.inner.forward(x);
  }

  allReduce(partial: tf.Tensor): tf.Tensor {
    return sumOverRanks(partial, this.group);
  }

  postAllReduce(total: tf.Tensor): tf.Tensor {
    const { bias } = this;
    return bias ? tf.tidy(() => toStorage(tf.add(total, bias), storageOf(total))) : tf.clone(total);
  }
}

/** Row parallel: this rank's input features give the whole output. */
export class LinearAllreduce extends ScopedLinearAllReduce {
  override forward(x: tf.Tensor): tf.Tensor {
    return tf.tidy(() => this.postAllReduce(this.allReduce(super.forward(x))));
  }
}

/** Row parallel, for an input that is whole: each rank takes its own features of it. */
export class LmHeadLinearAllreduce extends LinearAllreduce {
  constructor(
    inner: Linear,
    group: Communicator,
    private readonly sizes: readonly number[],
  ) {
    super(inner, group);
  }

  override get inFeatures(): number {
    return sum(this.sizes);
  }

  override forward(x: tf.Tensor): tf.Tensor {
    return tf.tidy(() => super.forward(takeFeatures(x, this.group, this.sizes)));
  }
}

/** A layer between a column and a row layer that is whole on every rank, such as a norm that all heads share. */
export class SharedLayer extends ParallelLayer<Module & { forward(...inputs: unknown[]): unknown }> {
  /** Each rank sees only its own heads, so the gradients of the layer's parameters have to be summed. */
  forward(...inputs: unknown[]): unknown {
    const { inner } = this;
    const own = Object.entries(inner).filter(([, field]) => field instanceof tf.Variable && field.trainable);
    Object.assign(inner, Object.fromEntries(own.map(([key, field]) => [key, enterRegion(field, this.group)])));
    try {
      return inner.forward(...inputs);
    } finally {
      Object.assign(inner, Object.fromEntries(own));
    }
  }
}
