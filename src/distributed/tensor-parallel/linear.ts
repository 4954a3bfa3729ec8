/** Column and row layers, under DeepSpeed's names. Each is a change to a plain layer that holds this rank's slice. */
import * as tf from "@tensorflow/tfjs";
import { storageOf, toStorage } from "../../backend/index.js";
import { changeLayer, isChangedTo, seenFrom, withFields } from "../../nn/changes.js";
import { Module, type Linear } from "../../nn/index.js";
import type { Communicator } from "../communication/communicator.js";
import { sum } from "../sizes.js";
import { enterRegion, sumOverRanks, takeFeatures } from "./mappings.js";
import { ownVariables } from "./shapes.js";

/** Each rank uses these whole variables on its own share of the work, so their gradients have to be summed. */
function withSummedGradients<Result>(layer: Module, keys: string[], group: Communicator, work: () => Result): Result {
  const trained = ownVariables(layer).filter(([key, variable]) => keys.includes(key) && variable.trainable);
  return withFields(layer, Object.fromEntries(trained.map(([key, whole]) => [key, enterRegion(whole, group)])), work);
}

function membersOf(prototype: object): PropertyDescriptorMap {
  if (prototype === ParallelLayer.prototype) return {};
  return { ...membersOf(Object.getPrototypeOf(prototype)), ...Object.getOwnPropertyDescriptors(prototype) };
}

/** The constructor gives the class's methods to the layer that it is handed, and returns that layer. */
export abstract class ParallelLayer<Inner extends Module> extends Module {
  /** The layer without its communication: it computes this rank's share. */
  declare readonly inner: Inner;
  /** This rank's slice. */
  declare readonly weight: tf.Variable;
  declare protected readonly group: Communicator;
  /** Each rank's share of the features or the vocabulary, where the layer needs to know. */
  declare protected readonly sizes: readonly number[];

  static override [Symbol.hasInstance](value: unknown): boolean {
    return isChangedTo(this, value);
  }

  constructor(layer: Inner, group: Communicator, sizes?: readonly number[]) {
    super();
    const methods = Object.entries(membersOf(new.target.prototype));
    const members = {
      ...Object.fromEntries(methods.filter(([name]) => name !== "constructor" && name !== "forward")),
      inner: { value: seenFrom(layer, "shard") },
      group: { value: group },
      sizes: { value: sizes },
    };
    const { forward } = new.target.prototype;
    changeLayer(layer, {
      kind: "shard",
      type: new.target,
      members,
      around: (_, [x]) => forward.call(layer, x as never),
    });
    return layer as Module as this;
  }

  abstract forward(x: tf.Tensor): tf.Tensor;
}

abstract class ParallelLinear extends ParallelLayer<Linear> {
  declare readonly inFeatures: number;
  declare readonly outFeatures: number;
  /** A slice in a column layer. In a row layer it is whole, and added once, after the sum. */
  declare bias?: tf.Variable;
}

/** Column parallel: the whole input gives this rank's output features, with no communication on the way forward. */
export class LinearLayer extends ParallelLinear {
  forward(x: tf.Tensor): tf.Tensor {
    return withSummedGradients(this, ["lora_A"], this.group, () => this.inner.forward(enterRegion(x, this.group)));
  }
}

/** Row parallel, in steps: `forward` is the local product alone. Follow it with `allReduce` and `postAllReduce`. */
export class ScopedLinearAllReduce extends ParallelLinear {
  forward(x: tf.Tensor): tf.Tensor {
    const withoutBias = () => withFields(this, { bias: undefined }, () => this.inner.forward(x));
    return withSummedGradients(this, ["lora_B"], this.group, withoutBias);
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
  constructor(layer: Linear, group: Communicator, sizes: readonly number[]) {
    super(layer, group, sizes);
    Object.assign(this, { inFeatures: sum(sizes) });
  }

  override forward(x: tf.Tensor): tf.Tensor {
    return tf.tidy(() => super.forward(takeFeatures(x, this.group, this.sizes)));
  }
}

/** For a layer between a column and a row layer that is whole on every rank, such as a norm that all heads share. */
export function shareLayer(layer: Module, group: Communicator): void {
  changeLayer(layer, {
    kind: "shard",
    around: (next, args) => withSummedGradients(layer, Object.keys(layer), group, () => next(...args)),
  });
}
