import * as tf from "@tensorflow/tfjs";
import { nn, optim, storageOf, toStorage, TrainingModule } from "trencadis";
import { describe, expect, test, vi } from "vitest";
import { captureNotices, makeTrainer, temporaryFolder, watch } from "./helpers.js";

const notices = captureNotices();
const dense = (options) => tf.layers.dense({ units: 1, useBias: false, kernelInitializer: "ones", ...options });
const column = (...values) => tf.tensor2d(values, [values.length, 1]);
const weightsOf = (model) => model.getWeights().flatMap((weight) => [...weight.dataSync()]);

function line(options, compile) {
  const model = tf.sequential({ layers: [dense({ inputShape: [1], ...options })] });
  model.compile({ optimizer: tf.train.sgd(0.1), loss: "meanSquaredError", ...compile });
  return model;
}

function twoHeads(compile) {
  const input = tf.input({ shape: [1] });
  const model = tf.model({ inputs: input, outputs: ["a", "b"].map((name) => dense({ name }).apply(input)) });
  model.compile({ optimizer: tf.train.sgd(0.1), loss: "meanSquaredError", ...compile });
  return model;
}

async function firstLoss(model, train, options) {
  const trainer = makeTrainer();
  const losses = watch(trainer, "trainBatchEnd", ({ loss }) => loss);
  await trainer.fit(model, { train, ...options });
  return losses[0];
}

/** `y = w x`, from `w = 1`. */
class Line extends TrainingModule {
  constructor(options) {
    super();
    this.layer = dense(options);
  }

  trainingStep({ xs, ys }) {
    return tf.losses.meanSquaredError(ys, this.layer.apply(xs));
  }

  configureOptimizers() {
    return new optim.SGD(this.parameters(), { lr: 0.1 });
  }
}

describe("weights in the loss", () => {
  const [xs, zeros] = [column(1, 2), column(0, 0)];

  test.each([[[2, 0]], [{ a: 2, b: 0 }]])("lossWeights %j scale each output's loss", async (lossWeights) => {
    const model = twoHeads({ lossWeights });
    expect(await firstLoss(model, [{ xs, ys: [zeros, zeros] }])).toBe(5);
    expect(weightsOf(model)[0]).toBeCloseTo(0, 6);
    expect(weightsOf(model)[1]).toBe(1);
  });

  test.each([
    ["a field", { xs, ys: zeros, sampleWeight: tf.tensor1d([3, 0.5]) }],
    ["a column", { xs, ys: zeros, sampleWeight: column(3, 0.5) }],
    ["a third entry", [xs, zeros, tf.tensor1d([3, 0.5])]],
  ])("sample weights as %s count in training and validation", async (_, batch) => {
    expect((await makeTrainer().validate(line(), [batch])).val_loss).toBe(2.5);
    expect(await firstLoss(line(), [batch])).toBe(2.5);
    expect(notices()).not.toMatch(/did not read/);
  });

  test.each([
    ["categoricalCrossentropy", 3, () => tf.oneHot([0, 2, 1, 2], 3).toFloat()],
    ["sparseCategoricalCrossentropy", 3, () => column(0, 2, 1, 2)],
    ["binaryCrossentropy", 1, () => column(0, 1, 1, 0)],
  ])("classWeight trains as model.fit does, with %s", async (loss, units, labels) => {
    const make = () => {
      const kernelInitializer = tf.initializers.randomNormal({ seed: 1 });
      return line({ units, kernelInitializer, activation: units > 1 ? "softmax" : "sigmoid" }, { loss });
    };
    const [ours, theirs, classWeight] = [make(), make(), { 0: 0.5, 1: 4, 2: 2 }];
    const batch = { xs: column(1, -2, 3, 0.5), ys: labels() };
    await makeTrainer({ maxEpochs: 3 }).fit(ours, { train: [batch], classWeight });
    await theirs.fit(batch.xs, batch.ys, { epochs: 3, classWeight, shuffle: false, verbose: 0 });
    weightsOf(ours).forEach((weight, i) => expect(weight).toBeCloseTo(weightsOf(theirs)[i], 5));
  });

  test("a module gets class weights as sample weights, and must use them", async () => {
    const [train, classWeight] = [[{ xs, ys: column(0, 1) }], [1, 5]];
    await expect(firstLoss(new Line(), train, { classWeight })).rejects.toThrow(/classWeight has no effect unless/);
    const module = new Line();
    module.trainingStep = ({ xs, sampleWeight }) => module.layer.apply(xs).flatten().mul(sampleWeight).mean();
    expect(await firstLoss(module, train, { classWeight })).toBe(5.5);
  });

  test.each([
    [() => firstLoss(twoHeads({ lossWeights: [1] }), [{ xs, ys: [zeros, zeros] }]), /1 entries.*2 outputs/],
    [() => firstLoss(twoHeads({ lossWeights: { c: 1 } }), [{ xs, ys: [zeros, zeros] }]), /"c", which is no output/],
    [() => firstLoss(line(), [{ xs, ys: zeros, sampleWeight: tf.ones([3]) }]), /shape \[3\], but the losses are \[2\]/],
    [() => firstLoss(line(), [{ xs, ys: column(0, 1) }], { classWeight: { 0: 1 } }), /no weight for the label 1/],
    [() => firstLoss(line({}, { loss: tf.losses.huberLoss }), [[xs, zeros, tf.ones([2])]]), /a loss for each sample/],
  ])("what cannot be applied is refused: case %#", (fit, message) => expect(fit()).rejects.toThrow(message));

  test("a part of the batch that no step reads is named", async () => {
    await firstLoss(line(), [{ xs, ys: zeros, weights: tf.ones([2]), ids: ["a", "b"] }]);
    await firstLoss(new Line(), [{ xs, ys: zeros, mask: tf.ones([2]) }]);
    expect(notices()).toMatch(/LayersModel did not read batch.weights, so[^]*Line did not read batch.mask/);
  });
});

describe("arguments of stock layers", () => {
  const downhill = [{ xs: column(1, 2), ys: column(-3, -6) }];
  const still = [{ xs: column(0), ys: column(0) }];
  const l1 = () => tf.regularizers.l1({ l1: 1 });

  test("a constraint holds after every step, in a model and in a module", async () => {
    const [model, module] = [line({ kernelConstraint: "nonNeg" }), new Line({ kernelConstraint: "nonNeg" })];
    for (const each of [model, module]) await makeTrainer({ maxEpochs: 3 }).fit(each, downhill);
    expect([weightsOf(model), weightsOf(module.layer)]).toEqual([[0], [0]]);
  });

  test("a shared layer's penalty counts once", async () => {
    const [shared, inputs] = [dense({ kernelRegularizer: l1() }), [0, 1].map(() => tf.input({ shape: [1] }))];
    const model = tf.model({ inputs, outputs: tf.layers.add().apply(inputs.map((input) => shared.apply(input))) });
    model.compile({ optimizer: "sgd", loss: "meanSquaredError" });
    expect(await firstLoss(model, [{ xs: [column(0), column(0)], ys: column(0) }])).toBe(1);
  });

  test("penalties inside recurrent layers and wrappers count", async () => {
    const options = { units: 1, kernelInitializer: "ones", kernelRegularizer: l1(), returnSequences: true };
    const layers = [
      tf.layers.bidirectional({ layer: tf.layers.simpleRNN(options), inputShape: [2, 1] }),
      tf.layers.timeDistributed({ layer: dense({ kernelRegularizer: l1() }) }),
    ];
    const model = tf.sequential({ layers });
    model.compile({ optimizer: "sgd", loss: "meanSquaredError" });
    expect(await firstLoss(model, [{ xs: tf.zeros([1, 2, 1]), ys: tf.zeros([1, 2, 1]) }])).toBe(4);
  });

  test("a module's penalties are added once, whether or not its step adds them", async () => {
    expect(await firstLoss(new Line({ kernelRegularizer: l1() }), still)).toBe(1);
    const module = new Line({ kernelRegularizer: l1() });
    module.trainingStep = ({ xs }) => module.layer.apply(xs).sum().add(module.layer.calculateLosses()[0]);
    expect(await firstLoss(module, still)).toBe(1);
  });

  test.each([
    [/dilationRate/, [4, 4, 1], (x) => tf.layers.depthwiseConv2d({ kernelSize: 2, dilationRate: 2 }).apply(x)],
    [/training argument/, [2], (x) => tf.layers.dropout({ rate: 0.1 }).apply(dense().apply(x), { training: false })],
    [/same places/, [2], (x) => tf.layers.dropout({ rate: 0.1, seed: 1 }).apply(dense().apply(x))],
    [
      /padding counts/,
      [2],
      (x) =>
        tf.layers
          .globalAveragePooling1d({})
          .apply(tf.layers.embedding({ inputDim: 3, outputDim: 2, maskZero: true }).apply(x)),
    ],
  ])("what tfjs ignores is reported: %s", async (message, shape, apply) => {
    const input = tf.input({ shape });
    await makeTrainer().predict(tf.model({ inputs: input, outputs: apply(input) }), [tf.ones([1, ...shape])]);
    expect(notices()).toMatch(message);
  });

  test("an argument of compile that nobody uses is reported", async () => {
    const warn = vi.spyOn(console, "warn").mockImplementation(() => {});
    await firstLoss(line({}, { weightedMetrics: ["mse"] }), still);
    expect(warn.mock.calls.join()).toMatch(/"weightedMetrics" in compile/);
    warn.mockRestore();
  });
});

describe("16-bit weights", () => {
  class Pair extends TrainingModule {
    body = new nn.Linear(1, 1, { weight: tf.variable(toStorage(tf.ones([1, 1]), "bfloat16")) });
    head = new nn.Linear(1, 1, { weight: tf.variable(toStorage(tf.ones([1, 1]), "bfloat16")) });
    trainingStep = ({ xs }) => this.body.forward(xs).add(this.head.forward(xs)).sum();
    configureOptimizers = () => new optim.AdamW(this.parameters(), { lr: 1e-4, weightDecay: 0 });
  }
  const train = [{ xs: column(1) }];

  test("keep updates that are smaller than their spacing, and frozen ones stay 16-bit", async () => {
    const module = new Pair().freeze("body");
    await makeTrainer({ maxEpochs: 10, precision: "bf16-mixed" }).fit(module, train);
    expect(module.head.weight.dataSync()[0]).toBeCloseTo(0.999, 6);
    expect(storageOf(module.body.weight)).toBe("bfloat16");
  });

  test("that are unfrozen later resume exactly", async () => {
    const defaultRootDir = temporaryFolder();
    async function fit(maxEpochs, ckptPath) {
      const [module, trainer] = [
        new Pair().freeze("body"),
        makeTrainer({ maxEpochs, defaultRootDir, enableCheckpointing: true }),
      ];
      trainer.on("trainEpochStart", ({ epoch }) => epoch === 1 && module.unfreeze());
      await trainer.fit(module, { train, ckptPath });
      return module.body.weight.dataSync()[0];
    }
    const whole = await fit(5);
    await fit(3);
    expect(whole).toBeCloseTo(0.9996, 6);
    expect(await fit(5, "last")).toBe(whole);
  });
});
