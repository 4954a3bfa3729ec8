import * as tf from "@tensorflow/tfjs";
import { UsageError } from "../../support/errors.js";
import { runKernel } from "../engine-hook.js";
import { precisionPolicy } from "../kernel-precision.js";
import { declareTraits } from "../kernel-traits.js";
import { isNative, storageOf, toStorage } from "../storage.js";

declareTraits(["WriteTokens"], { exempt: true });

function spliced(cache: tf.Tensor, values: tf.Tensor, position: number): tf.Tensor {
  const [before, , after] = tf.split(cache, [position, values.shape[1] as number, -1], 1);
  return toStorage(tf.concat([before, values, after], 1), storageOf(cache));
}

/** Stores `values` [batch, tokens, ...] in `cache` [batch, capacity, ...] from `position` on, in place where it can. */
export function writeTokens(cache: tf.Variable, values: tf.Tensor, position: number): void {
  const [tokens, capacity] = [values.shape[1] as number, cache.shape[1] as number];
  const fits =
    cache.rank >= 2 && values.rank === cache.rank && tf.util.arraysEqual(values.shape.with(1, capacity), cache.shape);
  if (!fits || !Number.isInteger(position) || position < 0 || position + tokens > capacity) {
    throw new UsageError(
      `Values of shape [${values.shape}] do not fit a cache of [${cache.shape}] at position ${position}.`,
    );
  }
  const updated = isNative()
    ? runKernel("WriteTokens", { cache, values }, { position })
    : tf.tidy(() => precisionPolicy.with(null, () => spliced(cache, values, position)));
  cache.assign(updated);
  updated.dispose();
}
