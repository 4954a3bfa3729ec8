import * as tf from "@tensorflow/tfjs";
import { expect, test } from "vitest";
import { namedLabels } from "../../src/data/signature.js";
import { classWeights, lossOf } from "../../src/models/tasks/losses.js";
import { Tally } from "../../src/models/tasks/tally.js";
import { EXPECTED } from "./helpers.js";

const { scores } = EXPECTED;
const [single, several] = ["classification", "multi-label"].map((task) => namedLabels(task, [..."abcd"]));
const logits = tf.tensor(scores.logits);
const [classes, ticks] = [tf.tensor(scores.labels, undefined, "int32"), tf.tensor(scores.several)];

test("weighted losses equal PyTorch's", () => {
  const loss = (...given) => lossOf(logits, ...given).loss.arraySync();
  expect(loss(classes, single, { weights: scores.weights })).toBeCloseTo(scores.weightedLoss, 5);
  expect(loss(classes, single, { sampleWeight: tf.tensor(scores.sampleWeight) })).toBeCloseTo(
    scores.sampleWeightedLoss,
    5,
  );
  expect(loss(ticks, several, { weights: scores.weights })).toBeCloseTo(scores.severalLoss, 5);
});

test("class weights are scikit-learn's balanced ones, or given by name", () => {
  const counted = { ...single, samples: 12, counts: [7, 3, 2, 0] };
  expect(classWeights("M", "balanced", counted, 4)).toEqual([...scores.balanced, 1]);
  expect(classWeights("M", { B: 5 }, counted, 4)).toEqual([1, 5, 1, 1]);
  expect(() => classWeights("M", { zebra: 5 }, counted, 4)).toThrow(/"zebra", which is not one of/);
  expect(() => classWeights("M", [1, 2], counted, 4)).toThrow(/2 weights for 4 classes/);
  expect(() => classWeights("M", "balanced", single, 4)).toThrow(/needs the class counts/);
});

function inTwoParts(labels, ys) {
  const [first, second] = [
    [0, 5],
    [5, 7],
  ].map(([start, size]) => {
    const tally = new Tally(labels, 4);
    tally.add(logits.slice(start, size), ys.slice(start, size));
    return tally;
  });
  return first.merge(second.counts).summary();
}

test("accuracy, macro F1 and the confusion matrix equal scikit-learn's, however the samples are divided", () => {
  const summary = inTwoParts(single, classes);
  expect(summary).toMatchObject({
    accuracy: scores.accuracy,
    f1: expect.closeTo(scores.f1, 12),
    confusion: scores.confusion,
  });
  const confidences = summary.mistakes.map(({ score }) => score);
  expect(confidences).toHaveLength(Math.round(12 * (1 - scores.accuracy)));
  expect(confidences).toEqual(confidences.toSorted((a, b) => b - a));
  expect(inTwoParts(several, ticks)).toMatchObject({
    accuracy: scores.severalAccuracy,
    f1: expect.closeTo(scores.severalF1, 12),
  });
});
