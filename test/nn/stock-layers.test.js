import * as tf from "@tensorflow/tfjs";
import { nn } from "trencadis";
import { expect, test } from "vitest";
import { moduleWith, namesOf, random, valuesOf } from "./helpers.js";

const stockModel = () =>
  tf.sequential({
    layers: [
      tf.layers.dense({ units: 4, inputShape: [3] }),
      tf.layers.batchNormalization(),
      tf.layers.dropout({ rate: 0.5 }),
    ],
  });

const lazyModel = () =>
  new nn.Sequential(
    tf.layers.bidirectional({ layer: tf.layers.lstm({ units: 2, returnSequences: true }) }),
    tf.layers.timeDistributed({ layer: tf.layers.batchNormalization() }),
    tf.layers.dense({ units: 2 }),
  );

test("a stock model's weights are named by position, with its statistics as buffers", () => {
  const [first, second] = [moduleWith({ net: stockModel() }), moduleWith({ net: stockModel() })];
  const inNet = (...names) => names.map((name) => `net.layers.${name}`);
  expect(namesOf(second.namedParameters())).toEqual(inNet("0.kernel", "0.bias", "1.gamma", "1.beta"));
  expect(namesOf(second.freeze().namedBuffers())).toEqual(inNet("1.moving_mean", "1.moving_variance"));
  expect(namesOf(second.namedLayers())).toEqual(inNet(0, 1, 2));
  second.loadStateDict(first.stateDict());
  expect(valuesOf(second.stateDict())).toEqual(valuesOf(first.stateDict()));
});

test("the module's mode reaches dropout and batch normalization, but never predict", () => {
  const model = moduleWith({ net: stockModel() }).eval();
  const x = random([8, 3]);
  const mean = () => model.stateDict()["net.layers.1.moving_mean"].arraySync();
  const zeros = (y) => y.equal(0).sum().arraySync();
  expect(zeros(model.net.apply(x))).toBe(0);
  model.train();
  expect(zeros(model.net.predict(x))).toBe(0);
  expect(zeros(model.net.apply(x, { training: false }))).toBe(0);
  expect(mean()).toEqual([0, 0, 0, 0]);
  expect(zeros(model.net.apply(x))).toBeGreaterThan(0);
  expect(mean()).not.toEqual([0, 0, 0, 0]);
});

test("weights loaded before the layers are built arrive at the first call", () => {
  const x = random([2, 3, 2]);
  const [first, second] = [lazyModel(), lazyModel().eval()];
  expect(first.unbuiltLayers()).toEqual(["layers.0", "layers.1", "layers.2"]);
  first.forward(x);
  expect(first.unbuiltLayers()).toEqual([]);
  expect(namesOf(first.namedBuffers())).toEqual(["layers.1.moving_mean", "layers.1.moving_variance"]);
  second.loadStateDict(first.stateDict());
  expect(valuesOf(second.stateDict())).toEqual(valuesOf(first.stateDict()));
  expect(second.forward(x).arraySync()).toEqual(first.eval().forward(x).arraySync());
});

test("weights that turn out not to fit a lazily built layer are refused", () => {
  const model = new nn.Sequential(tf.layers.dense({ units: 2, useBias: false }));
  model.loadStateDict({ "layers.0.kernel": tf.ones([5, 2]) });
  expect(() => model.forward(tf.ones([1, 3]))).toThrow(/"layers.0" do not fit.*\[5,2\].*\[3,2\]/);
});

test("freezing works from either side, also inside wrappers", () => {
  const trainable = (module) => module.parameters().map((parameter) => parameter.trainable);
  const born = new nn.Sequential(tf.layers.dense({ units: 2, trainable: false }));
  born.forward(tf.ones([1, 3]));
  expect(trainable(born)).toEqual([false, false]);
  expect(trainable(born.unfreeze())).toEqual([true, true]);

  const wrapped = lazyModel();
  wrapped.forward(random([2, 3, 2]));
  const names = Object.keys(wrapped.stateDict());
  expect(trainable(wrapped.freeze())).not.toContain(true);
  expect(Object.keys(wrapped.stateDict())).toEqual(names);
  expect(trainable(wrapped.unfreeze())).not.toContain(false);
});

test("one layer of a frozen stock model can be unfrozen", () => {
  const model = moduleWith({ net: stockModel() }).freeze().unfreeze("net.layers.1");
  expect(model.parameters().map((parameter) => parameter.trainable)).toEqual([false, false, true, true]);
  model.freeze().unfreeze("*.bias");
  expect(model.parameters().map((parameter) => parameter.trainable)).toEqual([false, true, false, false]);
});

test("the first call of a stock Sequential does not unfreeze it", () => {
  const model = moduleWith({ net: stockModel() }).freeze("*.kernel");
  const [kernel] = model.parameters();
  model.net.apply(random([2, 3]));
  expect(kernel.trainable).toBe(false);
});
