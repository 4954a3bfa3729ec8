import * as tf from "@tensorflow/tfjs";
import { memoryStats, observeKernels, seedEverything, Trainer } from "trencadis";
import { afterEach, expect, test, vi } from "vitest";
import { Replay } from "../../src/backend/replay.js";

const { layers } = tf;
const QUIET = { maxEpochs: 3, logger: false, enableCheckpointing: false, enableProgressBar: false };
const dense = (units, more) => layers.dense({ units, activation: "relu", ...more });
const head = () => dense(3, { activation: "softmax" });

const MODELS = {
  dense: () => [layers.flatten({ inputShape: [12, 12, 2] }), dense(9), layers.layerNormalization(), head()],
  "dropout and batch normalization": () =>
    MODELS.dense().toSpliced(2, 0, layers.dropout({ rate: 0.5 }), layers.batchNormalization()),
  convolutional: () => [
    layers.conv2d({ filters: 4, kernelSize: 3, activation: "tanh", inputShape: [12, 12, 2] }),
    layers.maxPooling2d({ poolSize: 2 }),
    layers.globalAveragePooling2d({}),
    dense(5, { kernelRegularizer: tf.regularizers.l2() }),
    head(),
  ],
};

afterEach(() => vi.restoreAllMocks());

/** Trains once with replays and once with every kernel dispatched, as for an observer. Returns the count of replays. */
async function expectSameTraining(makeLayers, { compile, trainer: options, request, onStep } = {}) {
  const train = [6, 6, 6, 2].map((size, i) => ({
    xs: tf.randomNormal([size, 12, 12, 2], 0, 1, "float32", i + 1),
    ys: tf.oneHot(tf.randomUniform([size], 0, 3, "int32", i + 1), 3).toFloat(),
  }));
  const fit = async () => {
    seedEverything(3);
    const model = tf.sequential({ layers: makeLayers() });
    model.compile({ optimizer: "adam", loss: "categoricalCrossentropy", metrics: ["accuracy"], ...compile?.() });
    const trainer = new Trainer({ ...QUIET, ...options });
    const history = [];
    trainer.on("trainBatchEnd", () => {
      history.push({ ...trainer.callbackMetrics });
      onStep?.(model, trainer.globalStep);
    });
    const before = memoryStats().InUse;
    await trainer.fit(model, { train }, request);
    return { history, held: memoryStats().InUse - before, weights: model.getWeights().map((each) => each.arraySync()) };
  };
  const runs = vi.spyOn(Replay.prototype, "run");
  const replayed = await fit();
  const count = runs.mock.results.filter(({ value }) => value).length;
  const stop = observeKernels(() => {});
  expect(replayed).toEqual(await fit().finally(stop));
  return count;
}

test.each(Object.keys(MODELS).flatMap((name) => ["32-true", "bf16-mixed"].map((precision) => [name, precision])))(
  "replayed steps of a %s model in %s are bit for bit the dispatched ones",
  async (name, precision) => {
    // Each of the two batch sizes is recorded once.
    expect(await expectSameTraining(MODELS[name], { trainer: { precision } })).toBe(10);
  },
);

test("replays follow an optimizer that replaces the weights, and accumulated gradients", async () => {
  const settings = { compile: () => ({ optimizer: "sgd" }), trainer: { accumulateGradBatches: 2 } };
  expect(await expectSameTraining(MODELS.dense, settings)).toBe(10);
});

test.each([
  ["under compile", { trainer: { compile: true, precision: "bf16-mixed" } }],
  ["with class weights", { request: { classWeight: { 0: 2, 1: 0.5, 2: 1 } } }],
])("replays go on %s", async (_, settings) => {
  expect(await expectSameTraining(MODELS["dropout and batch normalization"], settings)).toBe(10);
});

test("replays follow a layer that is frozen and thawed on the way", async () => {
  const onStep = (model, step) => void (model.layers[1].trainable = step < 3 || step > 7);
  expect(await expectSameTraining(MODELS.dense, { onStep })).toBeGreaterThan(3);
});

test("replays follow a layer's setting", async () => {
  const makeLayers = () => MODELS.dense().toSpliced(2, 0, layers.reLU({ maxValue: 6 }));
  const onStep = (model, step) => void (model.layers[2].maxValue = step < 6 ? 6 : 0.1);
  expect(await expectSameTraining(makeLayers, { onStep })).toBeGreaterThan(3);
});

test.each([
  ["FP8", MODELS.dense, { trainer: { precision: "fp8" } }],
  ["loss scaling", MODELS.dense, { trainer: { precision: "16-mixed" } }],
  [
    "a loss function of the user's",
    MODELS.dense,
    { compile: (calls = 0) => ({ loss: (ys, outputs) => tf.mul(tf.metrics.meanSquaredError(ys, outputs), ++calls) }) },
  ],
])("a model with %s is not replayed", async (_, makeLayers, settings) => {
  expect(await expectSameTraining(makeLayers, settings)).toBe(0);
});
