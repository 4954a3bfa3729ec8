/** Replays the forward and backward pass of a stock model inside the gradient that the Trainer takes. */
import * as tf from "@tensorflow/tfjs";
import { differentiate } from "../backend/backward.js";
import {
  differentiable,
  isRecordingGradients,
  isRecordingHigherOrder,
  withoutGradients,
} from "../backend/engine-hook.js";
import { precisionPolicy } from "../backend/kernel-precision.js";
import { fitParts, functionalModelOf, variableOf } from "../backend/layers-internals.js";
import type { Results } from "../backend/replay.js";
import { Replayer, type Step } from "../backend/replay/replayer.js";

/** The loss, then the metrics. */
type Scores = tf.Tensor[];

function findObstacle(): string | undefined {
  if (isRecordingHigherOrder()) return "a gradient of its gradient is being taken";
  const isFloat16 = precisionPolicy.value?.("BatchMatMul") === "float16";
  return isFloat16 ? "float16 gradients need the loss scale from the start" : undefined;
}

export class ReplayedScores {
  readonly #training = new Replayer();
  readonly #evaluation = new Replayer();

  /** As `score()`. Only the loss carries a gradient. */
  of(model: tf.LayersModel, score: () => Scores, terms: Pick<Step, "inputs" | "key" | "obstacle">): Scores {
    const step = { ...terms, roots: fitParts(model).roots };
    if (!isRecordingGradients()) return (this.#evaluation.run({ ...step, compute: score }) as Scores) ?? score();
    const variables = [...new Set(model.weights.map(variableOf))].filter((each) => each.trainable);
    if (variables.length === 0) return score();
    const obstacle = terms.obstacle ?? findObstacle();
    const results = withoutGradients(() =>
      this.#training.run({
        ...step,
        owner: functionalModelOf(model),
        obstacle,
        compute: () => withGradients(score, variables),
      }),
    );
    if (!results) return score();
    const gradients = results.splice(-variables.length);
    const [loss, ...metrics] = results as Scores;
    return [carrying(loss, variables, gradients), ...metrics];
  }
}

/** The scores, then the gradient of the loss for each variable. */
function withGradients(score: () => Scores, variables: tf.Variable[]): Results {
  let metrics: tf.Tensor[] = [];
  const loss = () => {
    const [first, ...rest] = score();
    metrics = rest.map(tf.keep);
    return first;
  };
  try {
    const { value, grads } = differentiate(loss, variables, undefined, true);
    return [value, ...metrics.map((metric) => tf.clone(metric)), ...grads];
  } finally {
    tf.dispose(metrics);
  }
}

/** `loss` on the tape, with gradients that are known already. */
function carrying(loss: tf.Tensor, variables: tf.Variable[], gradients: Results): tf.Tensor {
  const known = gradients.filter((gradient) => gradient !== undefined);
  return differentiable(
    Object.fromEntries(variables.filter((_, i) => gradients[i]).entries()),
    (save) => (save(known), tf.clone(loss)),
    (dy, saved) => {
      const isOne = dy.dataSync()[0] === 1;
      return Object.fromEntries(saved.map((gradient, i) => [i, () => (isOne ? gradient : tf.mul(gradient, dy))]));
    },
  );
}
