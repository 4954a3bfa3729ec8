import type * as tf from "@tensorflow/tfjs";

export type Reduction = "sum" | "max";

/** How a tensor is cut along one axis. */
export interface Split {
  /** Defaults to 0. Negative axes count from the end. */
  axis?: number;
  /** Each rank's length along the axis. */
  sizes?: readonly number[];
}

/**
 * A group of ranks. Every member makes the same calls in the same order, and each call waits for all of them.
 * Results are new tensors in the storage of the input, and carry no gradient. Sums are taken in float32 in the order of
 * the ranks, so every member and every run gets the same bits.
 */
export interface Communicator {
  readonly rank: number;
  readonly size: number;
  allReduce<T extends tf.Tensor>(tensor: T, reduction?: Reduction): T;
  /** Joins the ranks' tensors along an axis. Their lengths may differ; giving `sizes` saves asking for them. */
  allGather<T extends tf.Tensor>(tensor: T, split?: Split): T;
  /** This rank's part of the sum. Without `sizes` the parts are as even as can be. */
  reduceScatter<T extends tf.Tensor>(tensor: T, split?: Split): T;
  /** The root's tensor. The others pass one of the same shape and storage. */
  broadcast<T extends tf.Tensor>(tensor: T, root?: number): T;
  /** Every rank's value, by rank. Takes what `structuredClone` takes. */
  allGatherValues<T>(value: T): T[];
  barrier(): void;
  /** The sub-group of the ranks that give the same colour, in their present order. */
  split(color: number): Communicator;
}
