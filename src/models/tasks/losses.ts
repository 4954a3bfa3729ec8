import * as tf from "@tensorflow/tfjs";
import { z } from "zod";
import { fused, toStorage } from "../../backend/index.js";
import type { Labels } from "../../data/signature.js";
import { classFinder, unknownClassAdvice } from "../../data/targets.js";
import { autocast } from "../../precision/index.js";
import { UsageError } from "../../support/errors.js";
import { findOutOfRange } from "../labels.js";

const weight = z.number().nonnegative();

export const classWeightOption = z
  .union([z.literal("balanced"), z.array(weight), z.record(z.string(), weight)])
  .optional()
  .describe(
    "Weights of the classes in the training loss: balanced lifts the rare ones, or give them by name or in order.",
  );

export type ClassWeight = z.output<typeof classWeightOption>;

/** A weight for each of `classes` outputs. With several labels, it is the weight of having the label. */
export function classWeights(
  owner: string,
  option: NonNullable<ClassWeight>,
  labels: Labels,
  classes: number,
): number[] {
  if (labels.task === "regression")
    throw new UsageError(`${owner} predicts a number, so classWeight means nothing. Remove it.`);
  if (Array.isArray(option)) {
    if (option.length === classes) return option;
    throw new UsageError(
      `${owner}: classWeight lists ${option.length} weights for ${classes} classes. Give one for each.`,
    );
  }
  const weights = new Array<number>(classes).fill(1);
  if (option === "balanced") {
    const { counts, samples, task } = labels;
    if (counts.length === 0) {
      throw new UsageError(
        `${owner}: classWeight "balanced" needs the class counts of CSVData, LabeledTextData or ImageFolderData. List the weights.`,
      );
    }
    const present = counts.filter((count) => count > 0).length;
    const balanced = (count: number) =>
      task === "multi-label" ? (samples - count) / count : samples / (present * count);
    return weights.map((_, at) => (counts[at] > 0 ? balanced(counts[at]) || 1 : 1));
  }
  const find = classFinder({ ...labels, samples: 0 });
  for (const [name, value] of Object.entries(option)) {
    const index = find(name);
    if (index === undefined)
      throw new UsageError(`${owner}: classWeight names "${name}", ${unknownClassAdvice(name, labels)}`);
    weights[index] = value;
  }
  return weights;
}

/** What to do about labels that are not class numbers. */
function adviceOn(ys: tf.Tensor | undefined): string {
  if (!ys?.shape || ys.size !== ys.shape[0]) return "For one-hot labels, take tf.argMax(ys, -1).";
  return ys.dataSync().every(Number.isInteger)
    ? 'Cast them with tf.cast(ys, "int32"), or give a DataLoader each label as Int32Array.of(label).'
    : "These hold fractions. For regression, write a TrainingModule with a loss such as tf.losses.meanSquaredError.";
}

export function checkTargets(owner: string, ys: tf.Tensor | undefined, { task }: Labels, classes: number): void {
  const given = ys?.shape ? `${ys.dtype} [${ys.shape}]` : "none";
  if (task !== "classification") {
    if (ys?.dtype === "float32" && ys.rank === 2 && ys.shape[1] === classes) return;
    throw new UsageError(`${owner} needs ys to be float32 [batch, ${classes}] for ${task}, but got ${given}.`);
  }
  if (ys?.dtype !== "int32" || ys.rank === 0 || ys.size !== ys.shape[0]) {
    throw new UsageError(`${owner} needs ys to be class numbers, int32 [batch], but got ${given}. ${adviceOn(ys)}`);
  }
  const stray = findOutOfRange(ys, classes);
  if (stray === undefined) return;
  throw new UsageError(
    `${owner} got the label ${stray}, but numClasses allows 0 to ${classes - 1}. Set it to the number of classes.`,
  );
}

export const inFloat32 = <Result>(x: tf.Tensor, compute: (x: tf.Tensor) => Result): Result =>
  autocast({ enabled: false }, () => compute(toStorage(x, "float32")));

interface Weighting {
  /** For each class. */
  weights?: number[];
  sampleWeight?: tf.Tensor;
}

function perSample(sampleWeight: tf.Tensor | undefined, samples: number): (row: number) => number {
  if (sampleWeight === undefined) return () => 1;
  if (!(sampleWeight instanceof tf.Tensor) || sampleWeight.size !== samples) {
    throw new UsageError(`sampleWeight must be a tensor with one weight for each of the batch's ${samples} samples.`);
  }
  const values = sampleWeight.dataSync();
  return (row) => values[row];
}

/** The mean loss, and the total weight that it is a mean over. Classes weigh as in PyTorch, and samples as in Keras. */
export function lossOf(outputs: tf.Tensor, ys: tf.Tensor, { task, std }: Labels, { weights, sampleWeight }: Weighting) {
  const [samples, classes] = outputs.shape;
  if (task === "classification" && !weights && !sampleWeight) {
    return { loss: fused.crossEntropy(outputs, ys.rank === 1 ? ys : tf.reshape(ys, [-1])), weight: samples };
  }
  const weightOf = perSample(sampleWeight, samples);
  const targets = ys.dataSync();
  const factors = (factor: (row: number, column: number) => number) => {
    const values = Float32Array.from({ length: outputs.size }, (_, at) => {
      const row = Math.floor(at / classes);
      return weightOf(row) * factor(row, at % classes);
    });
    return tf.tensor(values, outputs.shape);
  };
  const classWeight = (index: number) => weights?.[index] ?? 1;
  return inFloat32(outputs, (x): { loss: tf.Tensor; weight: number } => {
    if (task === "regression") {
      return {
        loss: tf.mean(
          tf.mul(
            tf.square(tf.div(tf.sub(x, ys), std)),
            factors(() => 1),
          ),
        ),
        weight: samples,
      };
    }
    if (task === "multi-label") {
      const present = factors((row, column) => targets[row * classes + column] * classWeight(column));
      const absent = factors((row, column) => 1 - targets[row * classes + column]);
      const losses = tf.add(tf.mul(present, tf.softplus(tf.neg(x))), tf.mul(absent, tf.softplus(x)));
      return { loss: tf.mean(losses), weight: samples };
    }
    const total = Array.from(targets, classWeight).reduce((sum, each) => sum + each, 0);
    const picks = factors((row, column) => (column === targets[row] ? -classWeight(column) / (total || 1) : 0));
    return { loss: tf.sum(tf.mul(tf.logSoftmax(x), picks)), weight: total };
  });
}
