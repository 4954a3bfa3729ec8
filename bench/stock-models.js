// The workloads made of stock `tf.layers`. They take `tf` as an argument, so that tfjs-node can run them too.
import { BATCHES, eachBatch, integers, uniform, WORKLOADS } from "./inputs.js";

const CLASSES = 10;

const chain = (x, ...layers) => layers.reduce((y, layer) => layer.apply(y), x);

function pooledHead(tf, inputs, features) {
  const head = tf.layers.dense({ units: CLASSES, activation: "softmax" });
  return tf.model({ inputs, outputs: chain(features, tf.layers.globalAveragePooling2d({}), head) });
}

function mlp(tf) {
  const [inputs, ...widths] = WORKLOADS["mlp-train"].widths;
  const layer = (units, i) =>
    tf.layers.dense({
      units,
      activation: i === widths.length - 1 ? "softmax" : "relu",
      inputShape: i ? undefined : [inputs],
    });
  return tf.sequential({ layers: widths.map(layer) });
}

function cnn(tf, { withDropout }) {
  const { side, filters, dense } = WORKLOADS["cnn-train"];
  const dropout = (rate) => (withDropout ? [tf.layers.dropout({ rate })] : []);
  const layers = [
    tf.layers.conv2d({ filters: filters[0], kernelSize: 3, activation: "relu", inputShape: [side, side, 1] }),
    tf.layers.conv2d({ filters: filters[1], kernelSize: 3, activation: "relu" }),
    tf.layers.maxPooling2d({ poolSize: 2 }),
    ...dropout(0.25),
    tf.layers.flatten(),
    tf.layers.dense({ units: dense, activation: "relu" }),
    ...dropout(0.5),
    tf.layers.dense({ units: CLASSES, activation: "softmax" }),
  ];
  return tf.sequential({ layers });
}

function resnet8(tf) {
  const normalized = (filters, kernelSize, strides) => [
    tf.layers.conv2d({ filters, kernelSize, strides, padding: "same", useBias: false }),
    tf.layers.batchNormalization(),
  ];
  const inputs = tf.input({ shape: [32, 32, 3] });
  let x = chain(inputs, ...normalized(16, 3, 1), tf.layers.reLU());
  for (const filters of [16, 32, 64]) {
    const stride = filters === 16 ? 1 : 2;
    const branch = chain(x, ...normalized(filters, 3, stride), tf.layers.reLU(), ...normalized(filters, 3, 1));
    const shortcut = stride === 1 ? x : chain(x, ...normalized(filters, 1, stride));
    x = chain([branch, shortcut], tf.layers.add(), tf.layers.reLU());
  }
  return pooledHead(tf, inputs, x);
}

function mobilenet(tf) {
  const plain = { padding: "same", useBias: false };
  const unit = (x, layer) =>
    chain(x, layer, tf.layers.batchNormalization(), tf.layers.activation({ activation: "relu6" }));
  const inputs = tf.input({ shape: [64, 64, 3] });
  let x = unit(inputs, tf.layers.conv2d({ filters: 16, kernelSize: 3, strides: 2, ...plain }));
  [32, 64, 64, 128, 128].forEach((filters, block) => {
    x = unit(x, tf.layers.depthwiseConv2d({ kernelSize: 3, strides: 1 + (block % 2), ...plain }));
    x = unit(x, tf.layers.conv2d({ filters, kernelSize: 1, ...plain }));
  });
  return pooledHead(tf, inputs, x);
}

function lstm(tf) {
  const layers = [
    tf.layers.embedding({ inputDim: 10000, outputDim: 64, inputLength: 100 }),
    // The default initializer, orthogonal, is slow to run and has no bearing on a step.
    tf.layers.lstm({ units: 64, recurrentInitializer: "glorotNormal", recurrentActivation: "sigmoid" }),
    tf.layers.dense({ units: 1, activation: "sigmoid" }),
  ];
  return tf.sequential({ layers });
}

const oneHotLabels = (tf, batch, seed) => tf.oneHot(integers(tf, [batch], CLASSES, seed), CLASSES).toFloat();
const numberLabels = (classes) => (tf, batch, seed) => integers(tf, [batch, 1], classes, seed).toFloat();

const MODELS = {
  "mlp-train": { build: mlp, metrics: [] },
  "cnn-train": { build: (tf) => cnn(tf, { withDropout: false }), metrics: [] },
  "cnn-dropout": {
    build: (tf) => cnn(tf, { withDropout: true }),
    loss: "sparseCategoricalCrossentropy",
    labels: numberLabels(CLASSES),
  },
  "resnet8-train": { build: resnet8 },
  "mobilenet-train": { build: mobilenet },
  "lstm-train": {
    build: lstm,
    loss: "binaryCrossentropy",
    inputs: (tf, shape, seed) => integers(tf, shape, 10000, seed).toFloat(),
    labels: numberLabels(2),
  },
};

export const STOCK_WORKLOADS = Object.keys(MODELS);

/** A model compiled with the stock Adam, and its batches. */
export function stockModel(tf, name) {
  const { build, loss = "categoricalCrossentropy", metrics = ["accuracy"] } = MODELS[name];
  const { inputs = uniform, labels = oneHotLabels } = MODELS[name];
  const { batch } = WORKLOADS[name];
  const model = build(tf);
  model.compile({ optimizer: "adam", loss, metrics });
  const shape = [batch, ...model.inputs[0].shape.slice(1)];
  return { model, batches: eachBatch((seed) => ({ xs: inputs(tf, shape, seed), ys: labels(tf, batch, seed) })) };
}

/** One call of `model.fit` goes through all the batches. */
export function throughFit(tf, name) {
  const { model, batches } = stockModel(tf, name);
  const [xs, ys] = ["xs", "ys"].map((key) => tf.concat(batches.map((batch) => batch[key])));
  const options = { batchSize: WORKLOADS[name].batch, shuffle: false, verbose: 0 };
  return { units: BATCHES, run: async () => void (await model.fit(xs, ys, options)) };
}
