/** The labels of samples as numbers, whatever they were read from. */
import * as tf from "@tensorflow/tfjs";
import { suggest } from "../support/options.js";
import type { Labels } from "./signature.js";
import { folded } from "./table.js";

/** For each sample: its class, its list of classes, or its amount. */
export type Targets = number[] | number[][];

/** `ys`: int32 classes [batch], float32 ones and zeros [batch, classes], or float32 amounts [batch, 1]. */
export function targetTensor({ task, names }: Labels, targets: Targets, samples: number[]): tf.Tensor {
  const chosen = samples.map((sample) => targets[sample]);
  if (task === "classification") return tf.tensor1d(chosen as number[], "int32");
  if (task === "regression") return tf.tensor2d(chosen as number[], [chosen.length, 1]);
  const values = new Float32Array(chosen.length * names.length);
  (chosen as number[][]).forEach((classes, row) => classes.forEach((at) => (values[row * names.length + at] = 1)));
  return tf.tensor2d(values, [chosen.length, names.length]);
}

export function countClasses({ task, names }: Labels, targets: Targets, samples: Iterable<number>): number[] {
  if (task === "regression") return [];
  const counts = names.map(() => 0);
  for (const sample of samples) for (const at of [targets[sample]].flat()) counts[at]++;
  return counts;
}

/** What splits keep in proportion: the class, or the rarest of several. */
export function strataOf(labels: Labels, targets: Targets): number[] | undefined {
  if (labels.task !== "multi-label") return labels.task === "classification" ? (targets as number[]) : undefined;
  const counts = countClasses(labels, targets, targets.keys());
  const rarer = (best: number, at: number) => (best < 0 || counts[at] < counts[best] ? at : best);
  return (targets as number[][]).map((classes) => classes.reduce(rarer, -1));
}

/** The mean and standard deviation. Values that are all the same get a deviation of 1. */
export function statisticsOf(values: number[]): { mean: number; std: number } {
  if (values.length === 0) return { mean: 0, std: 1 };
  const average = (term: (value: number) => number) =>
    values.reduce((sum, each) => sum + term(each), 0) / values.length;
  // Summing differences keeps the mean of equal values exact.
  const mean = values[0] + average((value) => value - values[0]);
  return { mean, std: Math.sqrt(average((value) => (value - mean) ** 2)) || 1 };
}

/** Finds a class by its name. A model from the hub also takes class numbers, as data sets often hold those. */
export function classFinder({ names, exact, samples }: Labels): (name: string) => number | undefined {
  const indexed = (keyOf: (name: string) => string) =>
    new Map(names.map((name, at) => [keyOf(name), at] as const).reverse());
  const [byName, byFoldedName] = [indexed(String), indexed(exact ? String : folded)];
  const takesNumbers = samples === 0 && !names.some((name) => /^\d+$/.test(name));
  const byNumber = (name: string) => (takesNumbers && /^\d+$/.test(name) && +name < names.length ? +name : undefined);
  return (name) => byName.get(name) ?? byFoldedName.get(exact ? name : folded(name)) ?? byNumber(name);
}

export const unknownClassAdvice = (name: string, { names }: Labels): string =>
  `which is not one of the model's ${names.length} classes. ${suggest(name, names.slice(0, 30))}`;

/** Whether a fit on data with the `found` labels can go on with the model's head. */
export function coversLabels(own: Labels, found: Labels): boolean {
  if (own.task !== found.task) return false;
  // Another column has another name and scale. A model from the hub does not say which it learned.
  if (own.task === "regression") return own.samples === 0 || folded(own.columns[0]) === folded(found.columns[0]);
  const find = classFinder({ ...own, samples: 1 });
  // Two of ImageNet's thousand classes are a new task, but a class that this model's next file lacks is not.
  const isSameTask = own.samples > 0 || own.names.length === found.names.length;
  const places = new Set(found.names.map(find));
  return isSameTask && !places.has(undefined) && places.size === found.names.length;
}

export function listSome(names: string[], limit = 12): string {
  const shown = names.slice(0, limit).join(", ");
  return names.length > limit ? `${shown} and ${names.length - limit} more` : shown;
}

export function describeLabels({ task, names, counts }: Labels): string {
  if (task === "regression") return "a number";
  const listed = listSome(names.map((name, at) => (counts.length > 0 ? `${name}: ${counts[at]}` : name)));
  return `${task === "multi-label" ? "any" : "one"} of ${names.length} classes (${listed})`;
}
