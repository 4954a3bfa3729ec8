import * as tf from "@tensorflow/tfjs";
import { autocast, observeKernels, seedEverything } from "trencadis";
import { expect, test } from "vitest";
import { dropout } from "../../src/backend/fused/dropout.js";
import { describePaths, evaluate, expectClose, expectSameAsTfjs, normal, onEngine, signalToNoise } from "./helpers.js";

const { layers } = tf;
const plain = { recurrentInitializer: "zeros", kernelInitializer: "zeros" };
const whole = { ...plain, returnSequences: true, returnState: true };

/** Calls a fresh layer with `weights` in the place of its own, so that they can be differentiated. */
function callWith(make, x, weights, settings) {
  const layer = make();
  layer.apply(tf.input({ batchShape: x.shape }));
  layer.weights.forEach((weight, i) => (weight.read = () => weights[i]));
  try {
    return layer.call(x, settings);
  } finally {
    tf.dispose(layer.weights.map((weight) => weight.val));
  }
}

function inputsOf(make, shape, stateSizes = []) {
  const layer = make();
  layer.apply(tf.input({ batchShape: shape }));
  const shapes = [shape, ...stateSizes.map((size) => [shape[0], size]), ...layer.weights.map((weight) => weight.shape)];
  return () => shapes.map((each, i) => normal(each, i + 1, i === 0 ? 1 : 0.4));
}

const maskOf = ([batch, steps]) => tf.greater(normal([batch, steps], 9), -0.3);

function expectLikeStock(make, { shape = [3, 4, 5], states = [], isMasked = false } = {}) {
  const fn = (x, ...rest) =>
    callWith(make, x, rest.slice(states.length), {
      mask: isMasked ? maskOf(shape) : null,
      initialState: states.length > 0 ? rest.slice(0, states.length) : null,
    });
  const kernels = new Set();
  const stop = observeKernels(({ name }) => kernels.add(name));
  try {
    expectSameAsTfjs(fn, inputsOf(make, shape, states), { gradients: true, tolerance: 2e-5 });
  } finally {
    stop();
  }
  return kernels.has("Recur");
}

describePaths("recurrent layers", () => {
  test.each([
    ["lstm", { units: 19, recurrentActivation: "sigmoid" }, [19, 19]],
    ["gru", { units: 17, goBackwards: true }, [17]],
    ["simpleRNN", { units: 3, activation: "relu", useBias: false }, [3]],
  ])("%s with a mask and a given state equals the stock one", (kind, options, states) => {
    expect(expectLikeStock(() => layers[kind]({ ...whole, ...options }), { states, isMasked: true })).toBe(true);
  });

  test.each(["lstm", "gru"])("%s in bfloat16 stays near float32", (kind) => {
    const make = () => layers[kind]({ ...plain, units: 34, recurrentActivation: "sigmoid" });
    const inputs = inputsOf(make, [7, 3, 5]);
    const [exact, low] = [false, true].map((enabled) =>
      evaluate((x, ...weights) => autocast({ enabled }, () => callWith(make, x, weights, {})), inputs, {
        gradients: true,
      }),
    );
    const ratios = exact.map(({ values }, i) => signalToNoise(tf.tensor(values), tf.tensor(low[i].values)));
    expect([Math.min(...ratios) > 35, Math.max(...ratios) < 70]).toEqual([true, true]);
  });
});

test.each([
  ["a batch of several groups", () => layers.lstm({ ...plain, units: 2 }), { shape: [101, 2, 3] }],
  ["one step of one sequence", () => layers.gru({ ...plain, units: 1 }), { shape: [1, 1, 1] }],
  ["both directions", () => layers.bidirectional({ layer: layers.lstm({ ...whole, units: 4 }) }), { isMasked: true }],
  [
    "a stack of cells",
    () =>
      layers.rnn({ ...whole, cell: [layers.lstmCell({ ...plain, units: 4 }), layers.gruCell({ ...plain, units: 3 })] }),
    { states: [3, 4, 4], isMasked: true },
  ],
])("%s", (_, make, options) => expect(expectLikeStock(make, options)).toBe(true));

test("an activation that the kernel lacks runs the stock code", () => {
  expect(expectLikeStock(() => layers.gru({ ...plain, units: 3, activation: "softsign" }))).toBe(false);
});

test.each([
  ["lstm", 4],
  ["gru", 3],
  ["simpleRNN", 1],
])("%s applies dropout as the stock cell does", (kind, drawsPerMask) => {
  const rates = { ...whole, units: 6, dropout: 0.3, recurrentDropout: 0.4 };
  const call =
    (make) =>
    (x, ...weights) => (seedEverything(1), callWith(make, x, weights, { training: true }));
  // The stock cell draws a mask for each gate, and uses only the first.
  const drawingOurs = () => {
    let draws = 0;
    return layers[kind]({
      ...rates,
      dropoutFunc: (ones, rate) => (draws++ % drawsPerMask ? ones : dropout(ones, rate)),
    });
  };
  const make = () => layers[kind](rates);
  expectSameAsTfjs(call(make), inputsOf(make, [3, 4, 5]), { reference: call(drawingOurs), gradients: true });
});

test("a stateful layer carries its state from call to call", () => {
  const run = () => {
    const model = tf.sequential({
      layers: [layers.lstm({ ...plain, units: 3, stateful: true, batchInputShape: [2, 4, 5] })],
    });
    model.weights.forEach((weight, i) => weight.write(normal(weight.shape, i + 1, 0.4)));
    return evaluate(
      (x) => [model.predict(x), model.predict(x)],
      () => [normal([2, 4, 5])],
    );
  };
  const expected = onEngine("tfjs", run);
  run().forEach((y, i) => expectClose(y, expected[i]));
});
