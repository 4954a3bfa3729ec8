import * as tf from "@tensorflow/tfjs";
import * as trencadis from "trencadis";
import { ModelCheckpoint } from "trencadis/callbacks";
import { expect, test } from "vitest";
import {
  batchesOf,
  captureNotices,
  makeTrainer,
  ones,
  Probe,
  probeWith,
  temporaryFolder,
  watch,
  weightsOf,
} from "./helpers.js";
import { makeJob } from "./job.js";

const { ByteTokenizer, DataLoader, DataModule, optim, seedEverything, TrainingModule } = trencadis;
captureNotices();

function* fresh() {
  for (const value of [1, 2, 3]) yield* batchesOf(value);
}

const sources = {
  "an array": () => batchesOf(1, 2, 3),
  "a generator function": () => fresh,
  "a generator over the user's own tensors":
    (owned = batchesOf(1, 2, 3)) =>
    () =>
      owned.values(),
  "an async iterable": () => ({
    async *[Symbol.asyncIterator]() {
      yield* fresh();
    },
  }),
  "a DataLoader": () => new DataLoader([{ xs: 1 }, { xs: 2 }, { xs: 3 }], { batchSize: 1 }),
  "a tf.data array": () => tf.data.array([{ xs: 1 }, { xs: 2 }, { xs: 3 }]).batch(1),
  "a tf.data generator": () => tf.data.generator(fresh),
};

test.each(Object.keys(sources))("%s trains for two epochs, with no tensor lost or leaked", async (kind) => {
  const [source, module, trainer] = [sources[kind](), new Probe(), makeTrainer({ maxEpochs: 2 })];
  const before = tf.memory().numTensors;
  await trainer.fit(module, { train: source, val: source });
  expect([module.value, trainer.callbackMetrics.val_loss]).toEqual([-12, 2]);
  expect(tf.memory().numTensors).toBe(before);
});

test("a data module is set up with the model's tokenizer, and serves every stage", async () => {
  const calls = [];
  const datamodule = Object.assign(new DataModule(), {
    setup: async (stage, { tokenizer }) => void calls.push([stage, tokenizer.vocabSize]),
    trainDataloader: () => batchesOf(1),
    valDataloader: () => batchesOf(2),
    testDataloader: () => batchesOf(3),
    predictDataloader: () => batchesOf(4),
  });
  const tokenizer = new ByteTokenizer();
  const module = probeWith({
    tokenizer,
    testStep: ({ xs }) => tf.mean(xs),
    forward: (xs) => tf.mul(xs, module.weight),
  });
  const trainer = makeTrainer();
  await trainer.fit(module, { datamodule });
  expect(await trainer.validate(module, { datamodule })).toEqual({ val_loss: 2 });
  expect(await trainer.test(module, { datamodule })).toEqual({ test_loss: 3 });
  expect((await trainer.predict(module, { datamodule })).map((output) => output.arraySync())).toEqual([[-4]]);
  expect(calls).toEqual(["fit", "validate", "test", "predict"].map((stage) => [stage, tokenizer.vocabSize]));
});

test("a prediction may hand back part of its batch", async () => {
  const module = probeWith({ predictStep: ({ xs }) => ({ xs, doubled: tf.mul(xs, 2) }) });
  const before = tf.memory().numTensors;
  const outputs = await makeTrainer().predict(module, fresh);
  expect(outputs.map(({ xs, doubled }) => [xs.dataSync()[0], doubled.dataSync()[0]])).toEqual([
    [1, 2],
    [2, 4],
    [3, 6],
  ]);
  tf.dispose(outputs);
  expect(tf.memory().numTensors).toBe(before);
});

test("a stock layer is built before the optimizer is made, at no cost of a batch", async () => {
  class Lazy extends TrainingModule {
    dense = tf.layers.dense({ units: 1, useBias: false, kernelInitializer: "zeros" });
    trainingStep = ({ xs }) => tf.mean(this.dense.apply(tf.reshape(xs, [-1, 1])));
    configureOptimizers = () => new optim.SGD(this.parameters(), { lr: 1 });
  }
  for (const train of [fresh, fresh()]) {
    const module = new Lazy();
    await makeTrainer().fit(module, { train });
    expect(Object.values(weightsOf(module))).toEqual([[-6]]);
  }
});

test.each(["32-true", "fp8"])(
  "the tensor count is flat over 500 steps in %s, with logs, validation and checkpoints",
  async (precision) => {
    const { module, data } = makeJob(trencadis);
    const trainer = makeTrainer({
      precision,
      maxEpochs: 1000,
      maxSteps: 500,
      gradientClipVal: 1,
      checkValEveryNEpoch: 5,
      logger: true,
      enableCheckpointing: true,
      callbacks: [new ModelCheckpoint()],
      defaultRootDir: temporaryFolder(),
    });
    const counts = watch(trainer, "trainEpochEnd", () => tf.memory().numTensors);
    await trainer.fit(module, data);
    expect([trainer.globalStep, new Set(counts).size]).toEqual([500, 1]);
  },
);

async function seededRun(seed, disturb = () => {}) {
  seedEverything(seed);
  const dense = tf.layers.dense({ units: 8, inputShape: [1] });
  const dropout = tf.layers.dropout({ rate: 0.5 });
  const model = tf.sequential({
    layers: [dense, dropout, tf.layers.dense({ units: 1, kernelInitializer: "orthogonal" })],
  });
  const trace = { initial: model.getWeights().map((weight) => weight.arraySync()), order: [], masks: [] };
  const module = probeWith({
    model,
    trainingStep({ xs }) {
      trace.order.push(xs.dataSync()[0]);
      trace.masks.push(
        dropout
          .apply(tf.ones([1, 64]), { training: true })
          .dataSync()
          .join(""),
      );
      return tf.mean(model.apply(tf.reshape(xs, [-1, 1]), { training: true }));
    },
  });
  const train = new DataLoader(
    [0, 1, 2, 3, 4, 5, 6, 7].map((xs) => ({ xs })),
    { batchSize: 1, shuffle: true },
  );
  const trainer = makeTrainer({ maxEpochs: 2 }).on("trainBatchEnd", disturb);
  trace.losses = watch(trainer, "trainBatchEnd", ({ loss }) => loss);
  disturb();
  await trainer.fit(module, { train });
  return trace;
}

test("one seed fixes stock initializers, data order, dropout and losses, whatever else draws numbers", async () => {
  const first = await seededRun(5);
  expect(await seededRun(5, () => Math.random())).toEqual(first);
  expect(new Set(first.masks).size).toBe(16);
  const other = await seededRun(6);
  for (const key of Object.keys(first)) expect(other[key], key).not.toEqual(first[key]);
});

test("the first numbers of successive batches are uniform", async () => {
  seedEverything(0);
  const bins = Array(10).fill(0);
  const module = probeWith({ validationStep: () => void bins[Math.floor(Math.random() * 10)]++ });
  await makeTrainer().validate(module, Array(2000).fill(ones(1)[0]));
  const chiSquared = bins.reduce((sum, count) => sum + (count - 200) ** 2 / 200, 0);
  expect(chiSquared).toBeLessThan(27.9); // The 99.9th percentile for nine degrees of freedom.
});
