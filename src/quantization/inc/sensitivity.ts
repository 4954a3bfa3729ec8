/** Predicts from one backward pass what quantizing each layer alone would add to the loss. */
import * as tf from "@tensorflow/tfjs";
import { differentiate } from "../../backend/backward.js";
import { differentiable } from "../../backend/engine-hook.js";
import { sumOfSquares } from "../../backend/index.js";
import { Module } from "../../nn/index.js";
import { biasOf } from "../../nn/linear-layers.js";
import { quantizedLinear } from "../tensors/linear-op.js";
import type { Numerics } from "./numerics.js";
import { float8Weight, runRounded, takesFloat8Weight } from "./quantized-modules.js";
import type { ModuleScales } from "./stats-files.js";
import { patchForward, type Forward, type Target } from "./targets.js";

/** A loss that is the mean over `count` predictions. */
export interface RankingBatch {
  loss(): tf.Scalar;
  count: number;
}

export interface Layer {
  target: Target;
  /** One for each scale method on trial. */
  scales: ModuleScales[];
  /** For each method, the predicted rise of the mean loss, in nats. */
  harm: number[];
}

/**
 * Rounding errors have no bias, so what they cost is of second order. With squared gradients for the curvature, as in
 * Fisher's information, that is half the sum of (gradient · error)² over a layer's outputs.
 */
function addHarm(
  { target, scales, harm }: Layer,
  numerics: Numerics,
  original: Forward,
  [x, y, dy]: tf.Tensor[],
  factor: number,
): void {
  const isMatrix = target.part instanceof Module && takesFloat8Weight(target);
  scales.forEach((own, method) => {
    const weight = isMatrix ? float8Weight(target, own, numerics) : undefined;
    const rounded = () =>
      weight ? quantizedLinear(x, weight, biasOf(target.part)) : runRounded(target, own, numerics, original, [x]);
    harm[method] += (factor / 2) * tf.tidy(() => sumOfSquares([tf.mul(tf.sub(rounded(), y), dy)]));
    weight?.dispose();
  });
}

/** Fills in every layer's `harm`. */
export function estimateHarm(layers: Layer[], numerics: Numerics, batches: RankingBatch[]): void {
  const total = batches.reduce((sum, { count }) => sum + count, 0);
  let factor = 0;
  // Every layer's output is made to depend on this, so the backward pass visits them all and no weight gets a gradient.
  const probe = tf.scalar(0);
  const watch = (layer: Layer, original: Forward, x: tf.Tensor, y: tf.Tensor) =>
    differentiable(
      { y, probe },
      (save) => (save([x, y]), tf.clone(y)),
      (dy, saved) => {
        addHarm(layer, numerics, original, [...saved, dy], factor);
        return { y: () => tf.clone(dy), probe: () => tf.scalar(0) };
      },
    );
  const undos = layers.map((layer) =>
    patchForward(layer.target, (original, [x]) => watch(layer, original, x as tf.Tensor, original(x))),
  );
  try {
    for (const { loss, count } of batches) {
      factor = count ** 2 / total;
      tf.tidy(() => void differentiate(loss, [probe]));
    }
  } finally {
    for (const undo of undos) undo();
    probe.dispose();
  }
}
