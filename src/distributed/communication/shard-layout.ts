import type * as tf from "@tensorflow/tfjs";

/** How a rank's part of a variable relates to the whole. It holds for its gradient and optimizer state as well. */
export interface ShardLayout {
  /** The whole, from each rank's part, as a new tensor. Every rank of the group calls it. */
  gather(part: tf.Tensor): tf.Tensor;
  /** This rank's part of the whole, as a new tensor. */
  take(whole: tf.Tensor): tf.Tensor;
}

/** A variable that is not listed is whole on every rank of the group, and gets the same gradient on each. */
export type ShardLayouts = ReadonlyMap<tf.Variable, ShardLayout>;
