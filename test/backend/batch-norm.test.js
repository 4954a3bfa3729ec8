import * as tf from "@tensorflow/tfjs";
import { autocast, fused, observeKernels, toStorage } from "trencadis";
import { describe, expect, test } from "vitest";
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
  const along = (axis, swap) => (x) => {
    const layer = tf.layers.batchNormalization({ axis, momentum: 0.6 });
    const results = [true, false].map((training) => swap(layer.apply(swap(x), { training })));
    results.push(...layer.getWeights().map((weight) => tf.add(weight, 0)));
    layer.dispose();
    return results;
  };
  // The CPU backend's kernel takes the last axis for the channels, whichever one the statistics are of.
  const reference = along(-1, (x) => tf.transpose(x, [0, 3, 2, 1]));
  expectSameAsTfjs(along(1, tf.clone), () => [normal([3, 5, 4, 2])], { reference });
});

describe("stock layers after batch normalization", () => {
  const { layers } = tf;
  const chain = (x, ...stack) => stack.reduce((y, layer) => layer.apply(y), x);
  const normalized = (x) => chain(x, layers.dense({ units: 5, useBias: false }), layers.batchNormalization());

  /** A residual block. With `showsInside`, the tensors that fusion skips are outputs too. */
  function block(showsInside) {
    const inputs = tf.input({ shape: [3, 5] });
    const first = normalized(inputs);
    const branch = normalized(chain(first, layers.activation({ activation: "relu6" })));
    const sum = layers.add().apply([branch, normalized(inputs)]);
    const last = chain(sum, layers.reLU(), layers.dense({ units: 2, activation: "relu6" }));
    const model = tf.model({ inputs, outputs: showsInside ? [last, first, branch, sum] : last });
    model.trainableWeights.forEach((weight, i) => weight.write(normal(weight.shape, i + 1, 2)));
    return model;
  }

  const trainAndPredict = (showsInside) => (x) => {
    const model = block(showsInside);
    const variables = model.trainableWeights.map((weight) => weight.read());
    const weighted = (y, i) => tf.sum(tf.mul(y, normal(y.shape, 20 + i)));
    const loss = () => tf.addN([model.apply(x, { training: true })].flat().map(weighted));
    const { value, grads } = tf.variableGrads(loss, variables);
    const results = [value, ...Object.values(grads), ...[model.predict(x)].flat()].map((y) => tf.add(y, 0));
    model.dispose();
    return results;
  };

  test.each([false, true])("give the stock results, with the inner tensors read: %s", (showsInside) => {
    expectSameAsTfjs(trainAndPredict(showsInside), () => [normal([6, 3, 5])], { tolerance: 1e-4 });
  });

  test("run no sum and no rectifier of their own", () => {
    const [model, kernels] = [block(false), []];
    const stop = observeKernels(({ name }) => kernels.push(name));
    tf.tidy(() => model.predict(normal([6, 3, 5])));
    stop();
    expect(kernels.filter((name) => /^(Add|Relu|BatchNorm)/.test(name))).toEqual(["BatchNorm", "BatchNorm", "Relu6"]);
  });

  test("a result that is read late comes from the weights of its own time", () => {
    const layer = layers.batchNormalization({ epsilon: 0 });
    tf.sequential({ layers: [layers.inputLayer({ inputShape: [2] }), layer, layers.reLU()] });
    const y = tf.tidy(() => layer.apply(tf.tensor([[1, -2]])));
    layer.weights[0].write(tf.tensor([5, 5]));
    expect([tf.layers.reLU().apply(y).arraySync(), y.arraySync()]).toEqual([[[1, 0]], [[1, -2]]]);
  });
});
