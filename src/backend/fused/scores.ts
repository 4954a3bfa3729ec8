/** The losses and metrics of tf.layers, each as one native kernel that gives a float32 score for each row. */
import type * as tf from "@tensorflow/tfjs";
import type { SCORES } from "../addon.js";
import { differentiable, runKernel } from "../engine-hook.js";
import { declareTraits } from "../kernel-traits.js";

declareTraits(["Score"], { exempt: true });

export type ScoreName = (typeof SCORES)[number];

/** The targets get no gradient. */
export function score(name: ScoreName, targets: tf.Tensor, predictions: tf.Tensor): tf.Tensor {
  return differentiable(
    { predictions },
    (save) => (save([targets, predictions]), runKernel("Score", { targets, predictions }, { name })),
    (dy, saved) => ({
      predictions: () => runKernel("Score", { targets: saved[0], predictions: saved[1], dy }, { name }),
    }),
  );
}
