import { readFileSync, rmSync } from "node:fs";
import * as tf from "@tensorflow/tfjs";
import { Float8WeightOnlyConfig, LabeledTextData, loadModel, optim, quantize } from "trencadis";
import { seedEverything, TextClassifier } from "trencadis";
import { expect, test } from "vitest";
import { makeTrainer } from "../trainer/helpers.js";
import { capturePrinted, EXPECTED, files, fixture, REVIEWS } from "./helpers.js";
import { copy } from "../../scripts/copy.js";

const printed = capturePrinted();
const optimizer = (all) => new optim.AdamW(all, { lr: 0.01 });
const SAMPLES = ["the food was great", "the phone was very bad"];

async function trained(dataOptions, { records = REVIEWS, model: options, trainer: settings } = {}) {
  const path = files({ "a.json": records });
  copy(fixture("bert"), path("base"));
  seedEverything(1);
  const config = { hidden_dropout_prob: 0, attention_probs_dropout_prob: 0 };
  const model = new TextClassifier({ pretrained: path("base"), config, ...options });
  const trainer = makeTrainer({ maxEpochs: 14, checkValEveryNEpoch: 14, ...settings });
  const datamodule = new LabeledTextData({ path: path("a.json"), text: "body", ...dataOptions });
  await trainer.fit(model, { datamodule, optimizer });
  return { path, model, trainer, metrics: trainer.callbackMetrics };
}

const expectSame = (answers, wanted) =>
  answers.forEach(({ scores }, at) => {
    for (const [name, score] of Object.entries(wanted[at].scores))
      expect(Math.abs(scores[name] - score) / Math.max(1, score)).toBeLessThan(1e-5);
  });

test("texts, pairs and texts that are cut get the scores of transformers' pipeline", async () => {
  const model = await TextClassifier.fromPretrained(fixture("bert"));
  const tensors = tf.memory().numTensors;
  const answers = await model.train().predict(EXPECTED.texts.map(({ sample }) => sample));
  expectSame(answers, EXPECTED.texts);
  expect(answers.map(({ label, scores }) => scores[label])).toEqual(
    answers.map(({ scores }) => Math.max(...Object.values(scores))),
  );
  expect(printed()).toContain("2 of 5 texts (40%) are cut to 12 tokens");
  expect([tf.memory().numTensors, model.bert.training]).toEqual([tensors, true]);
  await expect(model.predict(["fine", 3])).rejects.toThrow(/Sample 2 must be a text/);
});

test.each([
  ["one class", { label: "thing" }, [{ label: "food" }, { label: "phone" }]],
  ["several labels", { label: "tags" }, [{ labels: ["food", "praise"] }, { labels: ["complaint", "phone"] }]],
  ["a number", { label: "price" }, [{ value: expect.closeTo(900, -2.3) }, { value: expect.closeTo(100, -2.3) }]],
  ["one class with adapters", { label: "mood" }, [{ label: "praise" }, { label: "complaint" }], { lora: { rank: 4 } }],
])(
  "%s is learned, and the checkpoint and the export answer alike without their sources",
  async (_, data, wanted, options) => {
    const { path, model, trainer } = await trained(data, { model: options });
    const answers = await model.predict(SAMPLES);
    expect(answers).toMatchObject(wanted);
    trainer.saveCheckpoint(path("last.safetensors"));
    for (const name of ["a.json", ...(options ? [] : ["base"])]) rmSync(path(name), { recursive: true });
    const loaded = await loadModel(path("last.safetensors"));
    loaded.savePretrained(path("out"));
    expectSame(await loaded.predict(SAMPLES.map((body) => ({ body }))), answers);
    expectSame(await (await loadModel(path("out"))).predict(SAMPLES), answers);
    // What transformers would read is enough.
    rmSync(path("out/trencadis.json"));
    expectSame(await (await loadModel(path("out"))).predict(SAMPLES), answers);
  },
);

test("a model of pairs wants pairs", async () => {
  const { model } = await trained({ text: ["thing", "body"], label: "mood" }, { trainer: { maxEpochs: 1 } });
  expectSame(await model.predict([["food", "good"]]), await model.predict([{ body: "good", thing: "food" }]));
  await expect(model.predict(["food", "good"])).rejects.toThrow(/must be a pair of texts/);
});

test.each([
  ["lists as Python prints them", "text,label\na,\"['x', 'y']\"\nb,[]\nc,['y']", {}],
  ["a separator", "text,label\na,x; y\nb,\nc,y", { labelSeparator: ";" }],
  ["a column each", "text,x,y\na,1,1\nb,0,\nc,no,TRUE", { label: ["x", "y"] }],
])("several labels can be written as %s", async (_, content, options) => {
  const data = new LabeledTextData({
    path: files({ "a.csv": content })("a.csv"),
    valShare: 0,
    shuffle: false,
    ...options,
  });
  await data.setup("fit", { tokenizer: new TextClassifier({ pretrained: fixture("bert") }).tokenizer });
  expect(data.classes).toEqual(["x", "y"]);
  expect([...data.trainDataloader()][0].ys.arraySync()).toEqual([
    [1, 1],
    [0, 0],
    [0, 1],
  ]);
});

test("a pretrained classifier is scored by its class names or numbers, on a file with one class", async () => {
  const { sample, scores } = EXPECTED.texts[0];
  const path = files({
    "names.csv": `text,label\n${sample},positive\nunrated,`,
    "numbers.csv": `label,text\n1,${sample}`,
  });
  const model = await TextClassifier.fromPretrained(fixture("bert"));
  for (const name of ["names.csv", "numbers.csv"]) {
    const { test_loss: loss } = await makeTrainer().test(model, new LabeledTextData({ testPath: path(name) }));
    expect(loss).toBeCloseTo(-Math.log(scores.POSITIVE), 5);
  }
  expect(printed()).toMatch(/Rows without a label are left out, 1 in all: .*line 3/);
});

test("a run records its confusion matrix and its mistakes by their text", async () => {
  const records = REVIEWS.map((review) => ({ ...review, label: review.mood }));
  const { path, model } = await trained({}, { records });
  const wrong = [...records.slice(0, 4), { body: "the film was awful", label: "praise" }];
  const trainer = makeTrainer({ logger: true, defaultRootDir: path("runs") });
  await trainer.test(model, new LabeledTextData({ testPath: files({ "b.json": wrong })("b.json") }));
  expect(JSON.parse(readFileSync(path("runs/version_0/classification.json"), "utf8")).splits.test).toMatchObject({
    classes: ["complaint", "praise"],
    confusion: [
      [2, 0],
      [1, 2],
    ],
    mistakes: [{ input: "the film was awful", label: "praise", predicted: "complaint" }],
  });
});

test.each(["bf16-mixed", "16-mixed", "fp8"])("it learns in %s on the emulated Gaudi", async (precision) => {
  const { metrics } = await trained(
    { label: "mood" },
    { model: { classWeight: "balanced" }, trainer: { accelerator: "hpu", precision } },
  );
  expect(metrics).toMatchObject({ val_acc: 1, val_f1: 1 });
});

test("mistakes in the settings are named", async () => {
  await expect(trained({ label: "mood", maxLength: 13 })).rejects.toThrow(/maxLength is 13.*at most 12/);
  await expect(trained({ label: "body" })).rejects.toThrow(/both the text and the label/);
  await expect(trained({ label: "moods" })).rejects.toThrow(/no column "moods". Did you mean "mood"/);
  await expect(trained({ label: "mood" }, { records: REVIEWS.filter((_, at) => at % 2) })).rejects.toThrow(
    /only the class "complaint"/,
  );
  expect(() => new TextClassifier({})).toThrow(/needs pretrained/);
});

test("a quantized head takes its classes in another order, or other classes", async () => {
  const model = quantize(await TextClassifier.fromPretrained(fixture("bert")), new Float8WeightOnlyConfig());
  const pretrained = files({})("out");
  model.savePretrained(pretrained);
  const turned = new TextClassifier({ pretrained, classes: model.classes.toReversed() });
  expectSame(await turned.predict(SAMPLES), await model.predict(SAMPLES));
  const { classifier } = new TextClassifier({ pretrained, classes: ["a", "b", "c"] });
  expect(classifier.weight).toMatchObject({ shape: [3, 16], trainable: true });
});

test("a quantized model of amounts is saved with the same answers, and stays quantized", async () => {
  const { path, model } = await trained({ label: "price" }, { trainer: { maxEpochs: 1 } });
  const answers = await quantize(model, new Float8WeightOnlyConfig()).predict(SAMPLES);
  const [{ weight }, tensors] = [model.classifier, tf.memory().numTensors];
  model.savePretrained(path("out"));
  expect([model.classifier.weight === weight, tf.memory().numTensors]).toEqual([true, tensors]);
  expect(await model.predict(SAMPLES)).toEqual(answers);
  expectSame(await (await loadModel(path("out"))).predict(SAMPLES), answers);
});
