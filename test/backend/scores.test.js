import * as tf from "@tensorflow/tfjs";
import { observeKernels } from "trencadis";
import { expect, test } from "vitest";
import { SCORES } from "../../src/backend/addon.js";
import { describePaths, expectSameAsTfjs, integers, normal } from "./helpers.js";

function compiled(settings) {
  const inputs = tf.input({ shape: [2] });
  const model = tf.model({ inputs, outputs: tf.layers.activation({ activation: "linear" }).apply(inputs) });
  model.compile({ optimizer: "sgd", ...settings });
  return model;
}

function kernelsOf(fn) {
  const names = [];
  const stop = observeKernels(({ name }) => names.push(name));
  tf.tidy(fn);
  stop();
  return names.filter((name) => name !== "Identity");
}

const oneHot = (shape, seed) => tf.oneHot(integers(shape.slice(0, -1), shape.at(-1), seed), shape.at(-1)).toFloat();
const labels = (shape) => integers(shape.with(-1, 1), shape.at(-1), 3).toFloat();

/** Probabilities that do not sum to 1, then rows of zeros and ones that have to be clipped. */
const probabilities = (shape, seed) => tf.concat([tf.sigmoid(normal(shape, seed, 2)), oneHot(shape, seed)]);

function operandsOf(name, shape) {
  const rows = shape.with(0, 2 * shape[0]);
  if (name.startsWith("sparse")) return [labels(rows), probabilities(shape, 1)];
  if (/entropy|Divergence|poisson/.test(name)) return [probabilities(shape, 2), probabilities(shape, 1)];
  return [name === "categoricalHinge" ? oneHot(rows, 2) : normal(rows, 2), normal(rows, 1, 2)];
}

describePaths("a compiled model's", () => {
  test.each(SCORES.filter((name) => !name.endsWith("Accuracy")))("%s is one kernel with the stock results", (loss) => {
    const [compute] = compiled({ loss }).lossFunctions;
    for (const shape of [
      [3, 19],
      [2, 3, 2],
    ]) {
      const [targets, predictions] = operandsOf(loss, shape);
      expect(kernelsOf(() => compute(targets, predictions))).toEqual(["Score"]);
      // Apart, because the gradient at a bound would dwarf the others.
      for (const half of [0, 1]) {
        const operand = (i) => tf.split(operandsOf(loss, shape)[i], 2)[half];
        expectSameAsTfjs(
          (p) => compute(operand(0), p),
          () => [operand(1)],
          { gradients: true, tolerance: 2e-5 },
        );
      }
    }
  });
});

test.each([
  [20000, 1],
  [3, 1500],
])("a loss over %i rows of %i", (...shape) => {
  const [compute] = compiled({ loss: "binaryCrossentropy" }).lossFunctions;
  const fn = (p) => compute(tf.step(normal(shape, 2)), p);
  expectSameAsTfjs(fn, () => [tf.sigmoid(normal(shape))], { gradients: true });
});

test.each(["binary", "categorical", "sparseCategorical"])(
  "%s metrics are one kernel each, with the stock results",
  (kind) => {
    const { metricsTensors } = compiled({ loss: `${kind}Crossentropy`, metrics: ["accuracy", "ce"] });
    const shape = [40, 3];
    // Rounded, so that classes tie and some lie on the threshold.
    const inputs = () => [
      kind.startsWith("sparse") ? labels(shape) : oneHot(shape, 2),
      tf.div(tf.add(integers(shape, 3).toFloat(), 1), 4),
    ];
    for (const [compute] of metricsTensors) {
      const operands = inputs();
      expect(kernelsOf(() => compute(...operands))).toEqual(["Score"]);
      expectSameAsTfjs(compute, inputs);
    }
  },
);

test("a user's loss is kept whatever its name, and shapes that broadcast go to the stock code", () => {
  const meanSquaredError = (targets, predictions) => tf.sub(targets, predictions);
  expect(compiled({ loss: meanSquaredError }).lossFunctions).toEqual([meanSquaredError]);
  const [compute] = compiled({ loss: tf.metrics.meanSquaredError }).lossFunctions;
  expectSameAsTfjs(compute, () => [normal([4, 1]), normal([4, 3], 2)], { gradients: true });
});
