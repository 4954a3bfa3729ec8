import * as tf from "@tensorflow/tfjs";
import { autocast, storageOf } from "trencadis";
import { expect, test } from "vitest";
import { takeFallbackTimes } from "../../src/backend/index.js";
import { expectClose, integers, normal, onEngine, signalToNoise, snapshot } from "./helpers.js";

const { layers } = tf;
const image = [7, 6, 3];

const CASES = {
  dense: [
    [5],
    () => [
      layers.dense({ units: 9, activation: "relu" }),
      layers.dense({ units: 4, activation: "tanh", useBias: false }),
    ],
  ],
  "dense on sequences": [[3, 5], () => [layers.dense({ units: 9, activation: "relu" })]],
  convolution: [
    image,
    () => [
      layers.conv2d({ filters: 5, kernelSize: 3, activation: "relu" }),
      layers.conv2d({ filters: 2, kernelSize: 2, strides: 2, padding: "same", activation: "elu" }),
    ],
  ],
  "one-dimensional convolution": [
    [7, 3],
    () => [layers.conv1d({ filters: 5, kernelSize: 3 }), layers.maxPooling1d({ poolSize: 2 })],
  ],
  "depthwise convolution": [
    image,
    () => [
      layers.depthwiseConv2d({ kernelSize: 3, depthMultiplier: 2 }),
      layers.separableConv2d({ filters: 2, kernelSize: 2 }),
    ],
  ],
  "transposed convolution": [image, () => [layers.conv2dTranspose({ filters: 2, kernelSize: 3, strides: 2 })]],
  pooling: [
    image,
    () => [
      layers.dense({ units: 4 }),
      layers.averagePooling2d({ poolSize: 2, strides: 1 }),
      layers.maxPooling2d({ poolSize: 2 }),
      layers.globalAveragePooling2d({}),
    ],
  ],
  "batch normalization": [image, () => [layers.dense({ units: 4, useBias: false }), layers.batchNormalization()]],
  "layer normalization": [
    [3, 8],
    () => [layers.dense({ units: 8 }), layers.layerNormalization(), layers.layerNormalization({ axis: [1, 2] })],
  ],
  embedding: [[4], () => [layers.embedding({ inputDim: 6, outputDim: 5 })]],
  dropout: [[8], () => [layers.dense({ units: 16 }), layers.dropout({ rate: 0.3, seed: 5 })]],
  LSTM: [
    [4, 3],
    () => [
      layers.lstm({ units: 5, returnSequences: true, recurrentInitializer: "zeros" }),
      layers.gru({ units: 3, recurrentInitializer: "zeros" }),
    ],
  ],
};

function build(name) {
  const [shape, stack] = CASES[name];
  const model = tf.sequential({ layers: [layers.inputLayer({ inputShape: shape }), ...stack()] });
  model.trainableWeights.forEach((weight, i) => weight.write(normal(weight.shape, 10 + i, 0.5)));
  const xs = name === "embedding" ? integers([4, ...shape], 6) : normal([4, ...shape]);
  return { model, xs, ys: normal([4, ...model.outputs[0].shape.slice(1)], 2) };
}

async function weightsAfterFit(name) {
  const { model, xs, ys } = build(name);
  // A larger epsilon, or Adam would blow the rounding of a gradient near zero up to a whole step.
  model.compile({ optimizer: tf.train.adam(0.05, 0.9, 0.999, 1e-3), loss: "meanSquaredError" });
  await model.fit(xs, ys, { epochs: 3, shuffle: false, verbose: 0 });
  return [...model.getWeights(), ...(await model.optimizer.getWeights()).slice(0, 1).map(({ tensor }) => tensor)].map(
    snapshot,
  );
}

test.each(Object.keys(CASES))("model.fit trains %s on native kernels as it does on tfjs", async (name) => {
  await tf.setBackend("cpu");
  const expected = await weightsAfterFit(name).finally(() => tf.setBackend("trencadis"));
  takeFallbackTimes();
  const actual = await weightsAfterFit(name);
  expect([...takeFallbackTimes().keys()]).toEqual([]);
  actual.forEach((weight, i) => expectClose(weight, expected[i], 1e-4, `weight ${i}:`));
});

test.each(Object.keys(CASES).filter((name) => name !== "embedding"))("the gradients of %s follow autocast", (name) => {
  const { model, xs, ys } = build(name);
  const variables = model.trainableWeights.map((weight) => weight.read());
  const [exact, low] = [false, true].map((enabled) => {
    const loss = () =>
      tf.losses.meanSquaredError(
        ys,
        autocast({ enabled, device: "hpu" }, () => model.apply(xs, { training: true })),
      );
    const grads = Object.values(tf.variableGrads(loss, variables).grads);
    expect(grads.map(storageOf)).toEqual(variables.map(() => "float32"));
    return tf.concat(grads.map((grad) => grad.flatten()));
  });
  expect(signalToNoise(exact, low)).toBeGreaterThan(20);
  expect(signalToNoise(exact, low)).toBeLessThan(70);
});

test("a gradient penalty through a dense layer is the same as on tfjs", () => {
  const penalized = () => {
    const { model, xs } = build("dense");
    const kernel = model.trainableWeights[0].read();
    const penalty = () => tf.sum(tf.square(tf.grad((x) => tf.sum(model.layers[1].apply(x)))(xs)));
    return snapshot(tf.variableGrads(penalty, [kernel]).grads[kernel.name]);
  };
  expectClose(penalized(), onEngine("tfjs", penalized));
});
