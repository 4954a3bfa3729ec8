import type * as tf from "@tensorflow/tfjs";
import type { Labels } from "../../data/signature.js";

export interface Prediction {
  /** The likeliest class. For a number, the name of its column. */
  label: string;
  /** That class's probability, or the number. */
  score: number;
  /** The probability of each class. They add up to 1, unless a sample can have several labels. */
  scores: Record<string, number>;
  /** Where a sample can have several labels: those with a probability above one half. */
  labels?: string[];
  /** Where the model predicts a number. */
  value?: number;
}

function softmax(logits: number[]): number[] {
  const largest = logits[argMax(logits)];
  const weights = logits.map((logit) => Math.exp(logit - largest));
  const total = weights.reduce((sum, weight) => sum + weight, 0);
  return weights.map((weight) => weight / total);
}

export const argMax = (values: number[]): number =>
  values.reduce((best, value, at) => (value > values[best] ? at : best), 0);

/** For each sample, the probability of each class, or the predicted number. */
export function scoresOf(outputs: tf.Tensor, { task }: Labels): number[][] {
  const rows = outputs.arraySync() as number[][];
  if (task === "regression") return rows;
  return rows.map(task === "classification" ? softmax : (row) => row.map((logit) => 1 / (1 + Math.exp(-logit))));
}

/** A model may have more outputs than its data had classes. */
export const className = ({ names }: Labels, index: number): string => names[index] ?? String(index);

export const chosenLabels = (scores: number[]): number[] => [...scores.keys()].filter((at) => scores[at] > 0.5);

export function predictionsOf(outputs: tf.Tensor, labels: Labels): Prediction[] {
  return scoresOf(outputs, labels).map((row) => {
    const best = argMax(row);
    // ImageNet has two classes called "crane". The likelier speaks for both.
    const scores = new Map<string, number>();
    row.forEach((score, at) =>
      scores.set(className(labels, at), Math.max(score, scores.get(className(labels, at)) ?? score)),
    );
    const prediction = { label: className(labels, best), score: row[best], scores: Object.fromEntries(scores) };
    if (labels.task === "regression") return { ...prediction, value: row[0] };
    if (labels.task === "classification") return prediction;
    return { ...prediction, labels: chosenLabels(row).map((at) => className(labels, at)) };
  });
}
