import { mkdirSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import * as tf from "@tensorflow/tfjs";
import { seedEverything } from "trencadis";
import { expect, test } from "vitest";
import { captureNotices, makeTrainer, temporaryFolder } from "./helpers.js";

captureNotices();

const random = (shape, seed) => tf.randomUniform(shape, 0, 1, "float32", seed);
const flatWeights = (model) => model.getWeights().flatMap((weight) => Array.from(weight.dataSync()));
const closeTo = (values) => values.map((value) => expect.closeTo(value, 5));

function classifier() {
  seedEverything(3);
  const model = tf.sequential({
    layers: [
      tf.layers.dense({
        units: 5,
        inputShape: [4],
        activation: "tanh",
        kernelRegularizer: tf.regularizers.l2({ l2: 0.1 }),
      }),
      tf.layers.batchNormalization(),
      tf.layers.dense({ units: 4, trainable: false }),
      tf.layers.dense({ units: 3, activation: "softmax" }),
    ],
  });
  model.compile({ optimizer: tf.train.adam(0.01), loss: "sparseCategoricalCrossentropy", metrics: ["accuracy"] });
  return model;
}

const batches = [1, 2, 3].map((seed) => ({ xs: random([6, 4], seed), ys: tf.tensor1d([0, 1, 2, seed % 3, 1, 0]) }));

test("a compiled model trains as model.fitDataset trains it, and model.fit can go on from there", async () => {
  const [ours, theirs] = [classifier(), classifier()];
  const trainer = makeTrainer({ maxEpochs: 2 });
  await trainer.fit(ours, { train: batches, val: batches });
  const dataset = tf.data.array(batches);
  const { history } = await theirs.fitDataset(dataset, { epochs: 2, validationData: dataset, verbose: 0 });
  expect(flatWeights(ours)).toEqual(closeTo(flatWeights(theirs)));
  expect(flatWeights(ours)).not.toEqual(closeTo(flatWeights(classifier())));
  const { train_loss_epoch, train_acc_epoch, val_loss, val_acc } = trainer.callbackMetrics;
  expect([train_loss_epoch, train_acc_epoch, val_loss, val_acc]).toEqual(
    closeTo(["loss", "acc", "val_loss", "val_acc"].map((name) => history[name][1])),
  );

  trainer.dispose();
  for (const model of [ours, theirs]) await model.trainOnBatch(batches[0].xs, batches[0].ys);
  expect(flatWeights(ours)).toEqual(closeTo(flatWeights(theirs)));
});

test("several inputs and outputs work by name and by position", async () => {
  const build = () => {
    seedEverything(4);
    const inputs = [tf.input({ shape: [2], name: "left" }), tf.input({ shape: [3], name: "right" })];
    const joined = tf.layers.concatenate().apply(inputs);
    const outputs = ["size", "kind"].map((name) =>
      tf.layers.dense({ units: 1, activation: "sigmoid", name }).apply(joined),
    );
    const model = tf.model({ inputs, outputs });
    model.compile({
      optimizer: "rmsprop",
      loss: { size: "meanSquaredError", kind: "binaryCrossentropy" },
      metrics: { kind: "accuracy" },
    });
    return model;
  };
  const [left, right, size, kind] = [
    random([4, 2], 1),
    random([4, 3], 2),
    random([4, 1], 3),
    tf.tensor2d([[0], [1], [1], [0]]),
  ];
  const [ours, theirs, trainer] = [build(), build(), makeTrainer()];
  await trainer.fit(ours, [
    { xs: { right, left }, ys: { kind, size } },
    { xs: [left, right], ys: [size, kind] },
  ]);
  await theirs.trainOnBatch([left, right], [size, kind]);
  const expected = await theirs.trainOnBatch([left, right], [size, kind]);
  expect(theirs.metricsNames.map((name) => trainer.callbackMetrics[`train_${name}`])).toEqual(closeTo(expected));
  expect(flatWeights(ours)).toEqual(closeTo(flatWeights(theirs)));

  const [predictions] = await trainer.predict(ours, [{ xs: { right, left } }]);
  expect(predictions.map((each) => each.arraySync())).toEqual(
    ours.predict([left, right]).map((each) => each.arraySync()),
  );
});

test("a compiled model resumes exactly, with a seeded tf.data shuffle", async () => {
  const data = () => tf.data.array(batches).shuffle(3, "seed");
  const [whole, resumed] = [classifier(), classifier()];
  await makeTrainer({ maxEpochs: 4 }).fit(whole, data());
  const first = makeTrainer({ maxEpochs: 4, maxSteps: 7 });
  await first.fit(classifier(), data());
  const ckptPath = first.saveCheckpoint(join(temporaryFolder(), "model.safetensors"));
  await makeTrainer({ maxEpochs: 4 }).fit(resumed, data(), { ckptPath });
  expect(flatWeights(resumed)).toEqual(flatWeights(whole));
});

test.each(["32-true", "bf16-mixed", "fp8"])(
  "a model trained in %s saves and loads through file://",
  async (precision) => {
    const folder = join(temporaryFolder(), "my model");
    const model = classifier();
    await makeTrainer({ precision }).fit(model, batches);
    await model.save(`file://${folder}`, { includeOptimizer: true });
    expect(readdirSync(folder).sort()).toEqual(["model.json", "weights.bin"]);
    for (const url of [`file://${folder}/model.json`, pathToFileURL(folder).href]) {
      const loaded = await tf.loadLayersModel(url);
      expect(flatWeights(loaded)).toEqual(flatWeights(model));
      expect(loaded.optimizer.iterations).toBe(3);
    }
  },
);

test("weights in several shards load, and a missing or damaged file is named", async () => {
  const folder = temporaryFolder();
  const [model, path] = [classifier(), join(folder, "model.json")];
  await model.save(`file://${folder}`);
  const description = JSON.parse(readFileSync(path, "utf8"));
  const bytes = readFileSync(join(folder, "weights.bin"));
  description.weightsManifest[0].paths = ["shards/1.bin", "shards/2.bin"];
  writeFileSync(path, `\uFEFF${JSON.stringify(description)}`);
  mkdirSync(join(folder, "shards"));
  writeFileSync(join(folder, "shards/1.bin"), bytes.subarray(0, 50));
  await expect(tf.loadLayersModel(`file://${path}`)).rejects.toThrow(/2\.bin/);
  writeFileSync(join(folder, "shards/2.bin"), bytes.subarray(54));
  await expect(tf.loadLayersModel(`file://${path}`)).rejects.toThrow(/hold 332 bytes, but it describes 336/);
  writeFileSync(join(folder, "shards/2.bin"), bytes.subarray(50));
  expect(flatWeights(await tf.loadLayersModel(`file://${path}`))).toEqual(flatWeights(model));
  writeFileSync(path, "{}");
  await expect(tf.loadLayersModel(`file://${path}`)).rejects.toThrow(/not the model.json of a saved model/);
});

test("a file:// router that is registered later, as tfjs-node's is, takes over without a clash", () => {
  const theirs = {};
  tf.io.registerSaveRouter((url) => (url === "file://claimed" ? theirs : null));
  expect(tf.io.getSaveHandlers("file://claimed")).toEqual([theirs]);
});

test.each([
  ["a name", (name) => name],
  ["a list", (name) => [name]],
  ["an object", (name, output) => ({ [output]: name })],
])("int32 labels train as float ones under the sparse loss, given as %s", async (_, spell) => {
  const train = async (dtype) => {
    seedEverything(3);
    const model = tf.sequential({ layers: [tf.layers.dense({ units: 3, inputShape: [4], activation: "softmax" })] });
    const loss = spell("sparseCategoricalCrossentropy", model.layers[0].name);
    model.compile({ optimizer: "adam", loss, metrics: ["accuracy"] });
    const batches = [1, 2].map((seed) => ({ xs: random([3, 4], seed), ys: tf.tensor1d([2, 0, seed], dtype) }));
    const trainer = makeTrainer();
    await trainer.fit(model, { train: batches, val: batches });
    return [flatWeights(model), trainer.callbackMetrics];
  };
  expect(await train("int32")).toEqual(await train("float32"));
});
