/** The four ways between a tensor that every rank holds and one that they share out, each with its gradient. */
import * as tf from "@tensorflow/tfjs";
import { differentiable, isRecordingGradients } from "../../backend/engine-hook.js";
import type { Communicator } from "../communication/communicator.js";
import { startOf } from "../sizes.js";

type Mapping = (tensor: tf.Tensor) => tf.Tensor;

function withGradient(x: tf.Tensor, forward: Mapping, backward: Mapping): tf.Tensor {
  return differentiable(
    { x },
    () => forward(x),
    (dy) => ({ x: () => backward(dy) }),
  );
}

const entries = new WeakMap<tf.Tensor, { group: Communicator; entered: tf.Tensor }>();

/**
 * The same values, with a gradient that is summed over the ranks. Layers that read one tensor, as the query, key and
 * value projections do, get one result, so their gradients are added here first and cost a single all-reduce.
 * The result belongs to the caller's scope, and is `x` itself when no gradient is being recorded.
 */
export function enterRegion(x: tf.Tensor, group: Communicator): tf.Tensor {
  if (!isRecordingGradients()) return x;
  const earlier = entries.get(x);
  if (earlier?.group === group && !earlier.entered.isDisposed && !(x instanceof tf.Variable)) return earlier.entered;
  const entered = withGradient(x, tf.clone, (dy) => group.allReduce(dy));
  entries.set(x, { group, entered });
  return entered;
}

export function sumOverRanks(partial: tf.Tensor, group: Communicator): tf.Tensor {
  return withGradient(partial, (x) => group.allReduce(x), tf.clone);
}

function featureMappings(group: Communicator, sizes: readonly number[]): Record<"take" | "join", Mapping> {
  return {
    take: (x) =>
      tf.slice(x, x.shape.map(() => 0).with(-1, startOf(sizes, group.rank)), x.shape.with(-1, sizes[group.rank])),
    join: (x) => group.allGather(x, { axis: -1, sizes }),
  };
}

export function gatherFeatures(part: tf.Tensor, group: Communicator, sizes: readonly number[]): tf.Tensor {
  const { take, join } = featureMappings(group, sizes);
  return withGradient(part, join, take);
}

export function takeFeatures(whole: tf.Tensor, group: Communicator, sizes: readonly number[]): tf.Tensor {
  const { take, join } = featureMappings(group, sizes);
  return withGradient(whole, take, join);
}
