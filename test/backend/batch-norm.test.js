import * as tf from "@tensorflow/tfjs";
import { autocast, fused, toStorage } from "trencadis";
import { expect, test } from "vitest";
import { addon, describePaths, evaluate, expectSameAsTfjs, normal, THREADS } from "./helpers.js";

/** The output, and the running statistics after the call. */
function normalize(x, weight, bias, options) {
  const [mean, variance] = [0.5, 2].map((value) => tf.variable(tf.fill(weight.shape, value, "float32"), false));
  const results = [fused.batchNorm(x, { weight, bias, mean, variance }, options), tf.add(mean, 0), tf.add(variance, 0)];
  tf.dispose([mean, variance]);
  return results;
}

const inputsOf = (shape) => () => [
  tf.add(normal(shape), 1),
  normal(shape.slice(-1), 2, 2),
  normal(shape.slice(-1), 3),
  normal(shape, 4),
];

describePaths("batch normalization", () => {
  test.each([
    { shape: [7, 1], training: true, activation: "linear" },
    { shape: [3, 5, 2, 19], training: true, activation: "relu" },
    { shape: [1100, 17], training: true, activation: "linear" },
    { shape: [5, 1030], training: true, activation: "relu6" },
    { shape: [9, 33], training: false, activation: "relu6" },
  ])("of $shape with $activation, with and without a residual", ({ shape, ...options }) => {
    const both = (x, weight, bias, residual) => [
      ...normalize(x, weight, bias, options),
      normalize(x, weight, bias, { ...options, residual })[0],
    ];
    expectSameAsTfjs(both, inputsOf(shape), { gradients: true, tolerance: 2e-5 });
  });

  test("in bfloat16", () => {
    const lowered = (x, weight, bias, residual) =>
      autocast({}, () =>
        normalize(toStorage(x, "bfloat16"), weight, bias, { training: true, activation: "relu", residual }),
      );
    expectSameAsTfjs(lowered, inputsOf([40, 35]), { gradients: true, tolerance: 2 ** -7 });
  });
});

test("a large mean does not cancel the variance", () => {
  const x = tf.add(tf.tile(tf.tensor([[-1], [1]]), [30000, 1]), 30000);
  const [, , variance] = normalize(x, tf.ones([1]), tf.zeros([1]), { training: true, momentum: 1 });
  expect(variance.dataSync()[0]).toBeCloseTo(60000 / 59999, 6);
});

test("results do not depend on the threads", () => {
  const run = () =>
    evaluate(
      (x, w, b) => normalize(x, w, b, { training: true }),
      () => inputsOf([3000, 20])().slice(0, 3),
      { gradients: true },
    );
  const expected = run();
  addon.setThreads(1);
  const alone = run();
  addon.setThreads(THREADS);
  expect(JSON.stringify(alone) === JSON.stringify(expected)).toBe(true);
});

test("given statistics have the gradients that tfjs derives", () => {
  const fn = (x, weight, bias, mean, variance) =>
    fused.batchNorm(x, { weight, bias, mean, variance }, { activation: "relu" });
  const inputs = () => [normal([6, 5]), ...[2, 3, 4].map((seed) => normal([5], seed)), tf.exp(normal([5], 5))];
  expectSameAsTfjs(fn, inputs, { gradients: true });
});

test("the stock layer normalizes any axis, and moves its statistics as on tfjs", () => {
  const fn = (x) => {
    const layer = tf.layers.batchNormalization({ axis: 1, momentum: 0.6 });
    const results = [true, false].map((training) => layer.apply(x, { training }));
    results.push(...layer.getWeights().map((weight) => tf.add(weight, 0)));
    layer.dispose();
    return results;
  };
  expectSameAsTfjs(fn, () => [normal([3, 5, 4, 2])]);
});
