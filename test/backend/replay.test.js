// A replayed step of model.fit must give, bit for bit, what the step's own JavaScript would.
import * as tf from "@tensorflow/tfjs";
import { allowReplay, compile, explain, memoryStats, observeKernels, seedEverything } from "trencadis";
import { describe, expect, test } from "vitest";

const { layers } = tf;
const SAMPLES = 14;
/** Three epochs of three batches of four samples and one of two. Each size is recorded once. */
const ALL_BUT_RECORDED = 10;

const dense = (units, more) => layers.dense({ units, activation: "tanh", ...more });
const head = () => dense(3, { activation: "softmax" });
const around = (...middle) => [dense(5, { inputShape: [6] }), ...middle, head()];
const onImages = (...middle) => [
  layers.reshape({ targetShape: [3, 2, 1], inputShape: [6] }),
  ...middle,
  layers.flatten(),
  head(),
];
const onWords = (...middle) => [
  layers.reLU({ inputShape: [6] }),
  layers.embedding({ inputDim: 9, outputDim: 4, maskZero: true }),
  ...middle,
  head(),
];

/** Fits once as users do and once with every kernel dispatched, as for an observer. Gives the first fit's report. */
async function expectSameFit(makeLayers, { settings, fit, prepare, onStep, isSparse } = {}) {
  const run = async () => {
    seedEverything(5);
    const xs = tf.randomNormal([SAMPLES, 6]);
    const classes = tf.randomUniform([SAMPLES], 0, 3, "int32");
    const ys = (isSparse ? classes : tf.oneHot(classes, 3)).toFloat();
    const made = makeLayers();
    const model = Array.isArray(made) ? tf.sequential({ layers: made }) : made;
    const loss = isSparse ? "sparseCategoricalCrossentropy" : "categoricalCrossentropy";
    model.compile({ optimizer: "adam", loss, metrics: ["accuracy"], ...settings?.() });
    const undo = prepare?.(model);
    const history = [];
    const onBatchEnd = (_, logs) => {
      history.push(Object.values(logs));
      onStep?.(model, history.length);
    };
    const before = [memoryStats().InUse, tf.memory().numTensors];
    const options = { epochs: 3, batchSize: 4, verbose: 0, callbacks: { onBatchEnd } };
    const targets = model.outputs.map(() => ys);
    await (fit ?? ((...args) => model.fit(...args)))(xs, targets, options, model);
    const held = [memoryStats().InUse - before[0], tf.memory().numTensors - before[1]];
    if (typeof undo === "function") undo();
    const outcome = { history, held, weights: model.getWeights().map((each) => each.arraySync()), next: Math.random() };
    return { outcome, report: explain(model).replay };
  };
  const replayed = await run();
  const stop = observeKernels(() => {});
  const dispatched = await run().finally(stop);
  expect(dispatched.report).toEqual({ steps: 0, declined: expect.stringContaining("observed") });
  expect(replayed.outcome).toEqual(dispatched.outcome);
  return replayed.report;
}

function twoHeads() {
  const input = tf.input({ shape: [6] });
  const shared = dense(6, { kernelRegularizer: tf.regularizers.l1l2() });
  const features = layers.multiply().apply([shared.apply(shared.apply(input)), input]);
  return tf.model({ inputs: input, outputs: [head().apply(features), head().apply(features)] });
}

describe("is replayed", () => {
  test.each([
    ["dense layers", () => around()],
    ["dropout", () => around(layers.dropout({ rate: 0.4 }), dense(4), layers.dropout({ rate: 0.2 }))],
    ["batch normalization", () => around(layers.batchNormalization(), layers.prelu())],
    ["sparse labels", () => around(), { isSparse: true }],
    ["a model inside a model", () => around(tf.sequential({ layers: [dense(4, { inputShape: [5] })] }))],
    ["a shared layer, a penalty and two outputs", twoHeads],
    [
      "convolutions",
      () =>
        onImages(
          layers.zeroPadding2d(),
          layers.separableConv2d({ filters: 2, kernelSize: 2 }),
          layers.batchNormalization(),
          layers.conv2dTranspose({ filters: 2, kernelSize: 2 }),
          layers.maxPooling2d({ poolSize: 2 }),
        ),
    ],
    ["an LSTM with dropout", () => onWords(layers.lstm({ units: 3, dropout: 0.3, recurrentDropout: 0.3 }))],
    ["a bidirectional GRU", () => onWords(layers.bidirectional({ layer: layers.gru({ units: 3 }) }))],
    ["a frozen layer", () => around(dense(4, { trainable: false }))],
    ["a loss from tf.losses", () => around(), { settings: () => ({ loss: tf.losses.huberLoss }) }],
    ["compile", () => around(layers.dropout({ rate: 0.4 }), layers.batchNormalization()), { prepare: compile }],
    ...["sgd", "rmsprop"].map((optimizer) => [optimizer, () => around(), { settings: () => ({ optimizer }) }]),
  ])("with %s", async (_, makeLayers, options) => {
    expect(await expectSameFit(makeLayers, options)).toEqual({ steps: ALL_BUT_RECORDED });
  });

  test("with class weights, and others in the next fit", async () => {
    const fit = async (xs, ys, options, model) => {
      for (const classWeight of [{ 0: 1, 1: 5, 2: 0.5 }, undefined, { 0: 3, 1: 0, 2: 1 }])
        await model.fit(xs, ys, { ...options, classWeight, validationSplit: 0.1 });
    };
    expect((await expectSameFit(() => around(), { fit })).steps).toBeGreaterThan(20);
  });

  test("in trainOnBatch and fitDataset", async () => {
    const fit = async (xs, [ys], { callbacks }, model) => {
      for (let step = 0; step < 3; step++) callbacks.onBatchEnd(step, await model.trainOnBatch(xs, ys));
      const batches = tf.data.generator(function* () {
        for (let step = 0; step < 3; step++) yield { xs: tf.add(xs, step), ys: tf.clone(ys) };
      });
      await model.fitDataset(batches, { epochs: 1, verbose: 0, callbacks });
    };
    expect(await expectSameFit(() => around(layers.dropout({ rate: 0.5 })), { fit })).toEqual({ steps: 4 });
  });
});

describe("a replay notices that", () => {
  const makeLayers = () =>
    around(
      layers.dropout({ rate: 0.4 }),
      layers.batchNormalization(),
      dense(4, { biasRegularizer: tf.regularizers.l1() }),
    );
  const counting = (method, calls = 0) =>
    function (...args) {
      return tf.mul(method.apply(this, args), 1 + ++calls / 100);
    };

  test.each([
    ["a dropout rate changes", (model) => (model.layers[1].rate = 0.1)],
    ["a momentum changes", (model) => (model.layers[2].momentum = 0.5)],
    ["a regularizer changes", (model) => (model.layers[3].biasRegularizer.l1 = 3)],
    ["an activation changes", (model) => (model.layers[0].activation = model.layers[4].activation)],
    ["a layer is frozen", (model) => (model.layers[0].trainable = false)],
    ["the learning rate changes", (model) => (model.optimizer.learningRate = 0.1)],
    ["the weights are set", (model) => tf.tidy(() => model.setWeights(model.getWeights().map((each) => tf.abs(each))))],
    [
      "two weights come to share data",
      ({ layers: [, , { gamma, movingVariance }] }) => movingVariance.write(gamma.read()),
    ],
    ["a layer's call is replaced", ({ layers: [first] }) => (first.call = counting(first.call))],
    ["a call hook is set", ({ layers: [first] }) => first.setCallHook(() => Math.random())],
    ["a penalty is added", ({ layers: [first] }) => first.addLoss(() => tf.scalar(Math.random()))],
    ["the loss is replaced", ({ model: { lossFunctions: all } }) => (all[0] = counting(all[0]))],
  ])("%s", async (_, change) => {
    const onStep = (model, step) => step === 6 && change(model);
    expect((await expectSameFit(makeLayers, { onStep })).steps).toBeGreaterThanOrEqual(4);
  });

  test("a stock class is patched, or a gradient registered", async () => {
    const prototype = Object.getPrototypeOf(dense(1));
    const [{ call }, gradient] = [prototype, tf.getGradient("Tanh")];
    const prepare = () => () => {
      prototype.call = call;
      tf.registerGradient(gradient);
    };
    const changes = [
      [() => (prototype.call = counting(call)), /is of the class Dense/],
      [
        () => tf.registerGradient({ ...gradient, gradFunc: (dy) => ({ x: () => tf.clone(dy) }) }),
        /Tanh has been replaced/,
      ],
    ];
    for (const [change, reason] of changes) {
      const onStep = (_, step) => step === 6 && change();
      expect(await expectSameFit(makeLayers, { prepare, onStep })).toEqual({
        steps: 4,
        declined: expect.stringMatching(reason),
      });
    }
  });

  test("someone holds on to the running statistics", async () => {
    const copies = [];
    const onStep = (model) => {
      const copy = tf.clone(model.layers[2].movingMean.read());
      copies.push([copy, copy.arraySync()]);
    };
    expect(await expectSameFit(makeLayers, { onStep })).toEqual({ steps: ALL_BUT_RECORDED });
    for (const [copy, values] of copies) expect(copy.arraySync()).toEqual(values);
  });

  test("an index is out of range", async () => {
    const model = tf.sequential({
      layers: [layers.embedding({ inputDim: 9, outputDim: 2, inputLength: 1 }), layers.flatten(), head()],
    });
    model.compile({ optimizer: "sgd", loss: "meanSquaredError" });
    const train = (id) => model.trainOnBatch(tf.tensor([[id]]), tf.ones([1, 3]));
    for (const id of [1, 2, 3]) await train(id);
    expect(explain(model).replay.steps).toBe(2);
    await expect(train(9)).rejects.toThrow("the index value 9 is not in [0, 8]");
  });
});

describe("a layer of the user's", () => {
  /** A new class each time, whose layers pass their input and themselves to `compute`. */
  function layerOf(compute, { isAllowed }) {
    class Own extends layers.Layer {
      static className = "Own";
      factor = 2;
      calls = 0;
      call(inputs) {
        return compute([inputs].flat()[0], this);
      }
    }
    if (isAllowed) allowReplay(Own);
    return new Own({});
  }

  test("is not replayed, since it may have hidden state", async () => {
    const makeLayers = (calls = 0) =>
      around(layerOf((x) => (++calls < 7 ? tf.clone(x) : tf.neg(x)), { isAllowed: false }));
    expect(await expectSameFit(makeLayers)).toEqual({
      steps: 0,
      declined: expect.stringMatching(/is of the class Own/),
    });
  });

  test("is replayed once it is allowed, with its fields and its constants", async () => {
    const scaled = (x, layer) => tf.add(tf.mul(x, layer.factor), tf.range(0, 5));
    const onStep = (model, step) => step === 6 && (model.layers[1].factor = 3);
    expect(await expectSameFit(() => around(layerOf(scaled, { isAllowed: true })), { onStep })).toEqual({ steps: 8 });
  });

  test.each([
    [(x) => tf.add(x, tf.randomNormal(x.shape)), "draws random numbers"],
    [(x) => tf.mul(x, Math.random()), "draws random numbers"],
    [(x) => tf.div(x, tf.max(tf.abs(x)).dataSync()[0]), "reads a tensor's values"],
    [(x) => tf.asinh(x), "the kernel Asinh runs in JavaScript"],
    [(x, layer) => tf.mul(x, 1 + ++layer.calls / 10), ".calls"],
  ])("that is allowed by mistake is caught at %s", async (compute, reason) => {
    const report = await expectSameFit(() => around(layerOf(compute, { isAllowed: true })));
    expect(report).toEqual({ steps: 0, declined: expect.stringContaining(reason) });
  });
});

test("a stateful layer and a loss of the user's are not replayed", async () => {
  const stateful = () => [
    layers.reshape({ targetShape: [3, 2], batchInputShape: [2, 6] }),
    layers.gru({ units: 2, stateful: true }),
    head(),
  ];
  const fit = (xs, ys, options, model) => model.fit(xs, ys, { ...options, batchSize: 2 });
  expect(await expectSameFit(stateful, { fit })).toEqual({ steps: 0, declined: expect.any(String) });
  const settings = (calls = 0) => ({
    loss: (ys, outputs) => tf.mul(tf.metrics.meanSquaredError(ys, outputs), ++calls),
  });
  expect(await expectSameFit(() => around(), { settings })).toEqual({
    steps: 0,
    declined: expect.stringMatching(/^loss is a function/),
  });
});
