/** The forward and backward pass of a stock model, replayed where every part of it is known to do the same each time. */
import * as tf from "@tensorflow/tfjs";
import { differentiate } from "../backend/backward.js";
import {
  differentiable,
  isRecordingGradients,
  isRecordingHigherOrder,
  withoutGradients,
} from "../backend/engine-hook.js";
import { precisionPolicy } from "../backend/kernel-precision.js";
import { compiledParts, stockLayerPrototype, variableOf } from "../backend/layers-internals.js";
import { canReplay, Replay } from "../backend/replay.js";
import { interceptor } from "../graph/intercept.js";
import { runsAsWritten } from "../nn/stock-layers.js";
import { watchFields } from "../support/watch-fields.js";
import { words } from "../support/words.js";

const PURE_LAYERS = new Set(
  words(`Activation Add AveragePooling1D AveragePooling2D Concatenate Conv1D Conv2D Dense DepthwiseConv2D Flatten
    GlobalAveragePooling1D GlobalAveragePooling2D InputLayer LayerNormalization MaxPooling1D MaxPooling2D ReLU Reshape
    SeparableConv2D Softmax`).map(stockLayerPrototype),
);
const PURE_ACTIVATIONS = new Set(
  words("elu gelu hardSigmoid linear relu relu6 selu sigmoid softmax softplus swish tanh"),
);

/** A model whose batches keep changing shape would otherwise be recorded at every step. */
const MAX_RECORDINGS = 8;

function isPure(layer: tf.layers.Layer & { activation?: { getClassName(): string } }): boolean {
  const activation = layer.activation?.getClassName() ?? "linear";
  return PURE_LAYERS.has(Object.getPrototypeOf(layer)) && runsAsWritten(layer) && PURE_ACTIVATIONS.has(activation);
}

/** Losses and metrics that are given by name, unlike functions, have no state. */
const isNamed = (choice: unknown): boolean =>
  typeof choice !== "function" && (typeof choice !== "object" || Object.values(choice ?? {}).every(isNamed));

function suits(model: tf.LayersModel): boolean {
  if (!isRecordingGradients() || isRecordingHigherOrder() || !canReplay() || interceptor.value) return false;
  // float16 gradients need the loss scale from the start.
  if (precisionPolicy.value?.("BatchMatMul") === "float16") return false;
  const isStock = model.constructor === tf.Sequential || model.constructor === tf.LayersModel;
  return isStock && runsAsWritten(model) && model.layers.every(isPure) && isNamed(compiledParts(model).choices);
}

/** The loss, then the metrics. */
type Scores = tf.Tensor[];

export class ReplayedScores {
  #recordings: (Replay | undefined)[] = [];
  /** What the recordings were made for. */
  #subjects: unknown[] = [];
  #areLayersUnchanged?: () => boolean;

  /** As `score()`, which computes from `batch`. Only the loss carries a gradient. */
  of(model: tf.LayersModel, batch: tf.Tensor[], score: () => Scores): Scores {
    if (!suits(model)) return score();
    const weights = new Set(model.layers.flatMap((layer) => layer.weights.map(variableOf)));
    const variables = [...weights].filter((each) => each.trainable);
    const subjects = [compiledParts(model).losses, model.outputs[0], ...variables];
    const isSame = subjects.length === this.#subjects.length && subjects.every((each, i) => each === this.#subjects[i]);
    if (!isSame || !this.#areLayersUnchanged?.()) {
      [this.#subjects, this.#recordings] = [subjects, []];
      this.#areLayersUnchanged = watchFields(model.layers);
    }
    const isWorthRecording = this.#recordings.length < MAX_RECORDINGS && this.#recordings.every(Boolean);
    let results: tf.Tensor[] | undefined;
    for (const replay of this.#recordings) results ??= withoutGradients(() => replay?.run(batch));
    if (!results && isWorthRecording && variables.length > 0) {
      const recorded = withoutGradients(() => Replay.record(batch, () => withGradients(score, variables)));
      this.#recordings.push(recorded.replay);
      results = recorded.results;
    }
    if (!results) return score();
    const gradients = results.splice(-variables.length);
    return results.with(0, carrying(results[0], variables, gradients));
  }
}

/** The scores, then the gradient of the loss for each variable. */
function withGradients(score: () => Scores, variables: tf.Variable[]): tf.Tensor[] {
  let metrics: tf.Tensor[] = [];
  const loss = () => {
    const [first, ...rest] = score();
    metrics = rest.map(tf.keep);
    return first;
  };
  try {
    const { value, grads } = differentiate(loss, variables, undefined, true);
    // Each of these layers gives all its weights a gradient.
    return [value, ...metrics.map((metric) => tf.clone(metric)), ...(grads as tf.Tensor[])];
  } finally {
    tf.dispose(metrics);
  }
}

/** `loss` on the tape, with gradients that are known already. */
function carrying(loss: tf.Tensor, variables: tf.Variable[], gradients: tf.Tensor[]): tf.Tensor {
  return differentiable(
    Object.fromEntries(variables.entries()),
    (save) => (save(gradients), tf.clone(loss)),
    (dy, saved) => {
      const isOne = dy.dataSync()[0] === 1;
      return Object.fromEntries(saved.map((gradient, i) => [i, () => (isOne ? gradient : tf.mul(gradient, dy))]));
    },
  );
}
