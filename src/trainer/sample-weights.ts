/** Class weights and sample weights, as Keras defines them: each sample's loss is multiplied, then the mean is taken. */
import * as tf from "@tensorflow/tfjs";
import { z } from "zod";
import { UsageError } from "../support/errors.js";

const IGNORED_LABEL = -100;
const weight = z.number().nonnegative();
const forOneOutput = z.union([z.record(z.string().regex(/^\d+$/), weight), z.array(weight)]);

export const classWeightSchema = z.union(
  [forOneOutput, z.array(forOneOutput.nullable()), z.record(z.string(), forOneOutput.nullable())],
  { error: "expected a weight for each class number, as in { 0: 1, 1: 5 }, or a list or object of those by output" },
);
export type ClassWeight = z.output<typeof classWeightSchema>;
export type WeightByClass = z.output<typeof forOneOutput>;

export const isForOneOutput = (given: ClassWeight): given is WeightByClass =>
  Object.values(given).every((value) => typeof value === "number");

/** The weight of each label's class. `isOneHot` says that the last axis of `labels` runs over the classes. */
export function weightsOfClasses(labels: tf.Tensor, byClass: WeightByClass, isOneHot: boolean): tf.Tensor {
  const classes = isOneHot ? tf.argMax(labels, -1) : labels;
  const weights = Float32Array.from(classes.dataSync(), (label) => {
    const found = label === IGNORED_LABEL ? 0 : (byClass as Record<number, number | undefined>)[label];
    if (found !== undefined) return found;
    throw new UsageError(`classWeight has no weight for the label ${label}. It needs one for every class.`);
  });
  const hasSpareAxis = !isOneHot && classes.rank > 1 && classes.shape.at(-1) === 1;
  return tf.tensor(weights, hasSpareAxis ? classes.shape.slice(0, -1) : classes.shape);
}

/** `losses` times `weights`, which covers its leading axes: one weight for each sample, or for each of its steps. */
export function weighted(losses: tf.Tensor, weights: tf.Tensor): tf.Tensor {
  if (losses.rank === 0) {
    throw new UsageError(
      "Class and sample weights need a loss for each sample, but the loss function gives their mean.",
    );
  }
  const isTensor = weights instanceof tf.Tensor;
  const shape = isTensor ? [...weights.shape] : [];
  if (shape.length > 1 && shape.at(-1) === 1) shape.pop();
  if (shape.length === 0 || !tf.util.arraysEqual(shape, losses.shape.slice(0, shape.length))) {
    const given = isTensor ? `has the shape [${weights.shape}]` : "is not a tensor";
    throw new UsageError(
      `The batch's sampleWeight ${given}, but the losses are [${losses.shape}]. Give one weight for each sample.`,
    );
  }
  const padded = losses.shape.map((_, axis) => shape[axis] ?? 1);
  return tf.mul(losses, tf.reshape(tf.cast(weights, "float32"), padded));
}

function looksOneHot(labels: tf.Tensor): boolean {
  if (labels.rank < 2 || labels.shape.at(-1) === 1) return false;
  const [sums, least] = [tf.sum(labels, -1).dataSync(), tf.min(labels).dataSync()[0]];
  return least >= 0 && sums.every((sum: number) => Math.abs(sum - 1) < 1e-3);
}

/** For a module's own `trainingStep`: the batch with the weights of its classes in `sampleWeight`. */
export function withClassWeights(batch: unknown, classWeight: ClassWeight): object {
  const { ys, sampleWeight } = Object(batch) as { ys?: unknown; sampleWeight?: tf.Tensor };
  if (!(ys instanceof tf.Tensor) || !isForOneOutput(classWeight)) {
    throw new UsageError(
      "With a TrainingModule, classWeight needs batches whose ys is one tensor, and one weight a class.",
    );
  }
  const weights = weightsOfClasses(ys, classWeight, looksOneHot(ys));
  return { ...(batch as object), sampleWeight: sampleWeight ? weighted(weights, sampleWeight) : weights };
}
