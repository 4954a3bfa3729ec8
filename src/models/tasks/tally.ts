/** Counts a classifier's answers over a whole split, for the scores that are no mean over batches. */
import type * as tf from "@tensorflow/tfjs";
import { sampleName } from "../../data/sample-names.js";
import type { Labels } from "../../data/signature.js";
import { argMax, chosenLabels, className, scoresOf } from "./predictions.js";

const MISTAKES_KEPT = 20;
const LONGEST_INPUT = 500;
const MOST_CLASSES_IN_MATRIX = 200;

interface Mistake {
  input: string;
  label: string;
  predicted: string;
  score: number;
}

/** Plain numbers, so that ranks can exchange them. */
export interface Counts {
  samples: number;
  correct: number;
  absoluteError: number;
  /** For each class: right answers, answers, and samples. */
  hits: number[];
  answers: number[];
  support: number[];
  /** Row by row, a row for each true class. Empty where there would be too many cells. */
  confusion: number[];
  mistakes: Mistake[];
}

const mostConfident = (mistakes: Mistake[]) => mistakes.sort((a, b) => b.score - a.score).slice(0, MISTAKES_KEPT);
const ratio = (part: number, whole: number) => (whole === 0 ? 0 : part / whole);

export class Tally {
  readonly counts: Counts;

  constructor(
    private readonly labels: Labels,
    private readonly classes: number,
  ) {
    const zeros = (length: number) => new Array<number>(length).fill(0);
    const hasMatrix = labels.task === "classification" && classes <= MOST_CLASSES_IN_MATRIX;
    const [hits, answers, support, confusion] = [classes, classes, classes, hasMatrix ? classes ** 2 : 0].map(zeros);
    this.counts = { samples: 0, correct: 0, absoluteError: 0, hits, answers, support, confusion, mistakes: [] };
  }

  /** Counts a batch, and returns its own accuracy, or its mean absolute error. */
  add(outputs: tf.Tensor, ys: tf.Tensor): number {
    const { counts, labels, classes } = this;
    const targets = ys.dataSync();
    const rows = scoresOf(outputs, labels);
    const firstSample = counts.samples;
    counts.samples += rows.length;
    if (labels.task === "regression") {
      const error = rows.reduce((sum, [value], row) => sum + Math.abs(value - targets[row]), 0);
      counts.absoluteError += error;
      return error / rows.length;
    }
    const isSingle = labels.task === "classification";
    const named = (indices: number[]) => indices.map((at) => className(labels, at)).join(", ");
    let correct = 0;
    rows.forEach((scores, row) => {
      const truth = isSingle ? [targets[row]] : [...scores.keys()].filter((at) => targets[row * classes + at] > 0.5);
      const answer = isSingle ? [argMax(scores)] : chosenLabels(scores);
      for (const at of truth) counts.support[at]++;
      for (const at of answer) counts.answers[at]++;
      for (const at of answer) counts.hits[at] += Number(truth.includes(at));
      if (counts.confusion.length > 0) counts.confusion[truth[0] * classes + answer[0]]++;
      const added = answer.filter((at) => !truth.includes(at)).map((at) => scores[at]);
      const missed = isSingle ? [] : truth.filter((at) => !answer.includes(at)).map((at) => 1 - scores[at]);
      if (added.length + missed.length === 0) return void correct++;
      const input = (sampleName(ys, row) ?? `sample ${firstSample + row + 1}`).slice(0, LONGEST_INPUT);
      counts.mistakes.push({
        input,
        label: named(truth),
        predicted: named(answer),
        score: Math.max(...added, ...missed),
      });
    });
    counts.mistakes = mostConfident(counts.mistakes);
    counts.correct += correct;
    return correct / rows.length;
  }

  merge(other: Counts): this {
    const { counts } = this;
    for (const key of ["samples", "correct", "absoluteError"] as const) counts[key] += other[key];
    for (const key of ["hits", "answers", "support", "confusion"] as const) {
      other[key].forEach((count, at) => (counts[key][at] += count));
    }
    counts.mistakes = mostConfident([...counts.mistakes, ...other.mistakes]);
    return this;
  }

  get meanAbsoluteError(): number {
    return ratio(this.counts.absoluteError, this.counts.samples);
  }

  /** With several labels, a sample is right only if all are. Macro F1 is over the classes that occur, as in scikit-learn. */
  summary() {
    const { samples, correct, hits, answers, support, confusion, mistakes } = this.counts;
    const perClass = hits.map((count, at) => ({
      label: className(this.labels, at),
      precision: ratio(count, answers[at]),
      recall: ratio(count, support[at]),
      f1: ratio(2 * count, answers[at] + support[at]),
      support: support[at],
    }));
    const occurring = perClass.filter((_, at) => answers[at] + support[at] > 0);
    const rowOf = (_: unknown, at: number) => confusion.slice(at * this.classes, (at + 1) * this.classes);
    return {
      classes: perClass.map(({ label }) => label),
      accuracy: ratio(correct, samples),
      f1: ratio(
        occurring.reduce((sum, { f1 }) => sum + f1, 0),
        occurring.length,
      ),
      confusion: confusion.length > 0 ? perClass.map(rowOf) : undefined,
      perClass,
      mistakes,
    };
  }
}
