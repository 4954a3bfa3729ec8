// What a model must still know when it is loaded, trained further or scored later.
import { CausalLM, ChatData, CSVData, LabeledTextData, loadModel, MLPClassifier, TextClassifier } from "trencadis";
import { expect, test } from "vitest";
import { cli, results } from "../cli/in-process.js";
import { makeTrainer } from "../trainer/helpers.js";
import { capturePrinted, files, fixture, lines, REVIEWS } from "./helpers.js";

const printed = capturePrinted();
const pretrained = fixture("bert");

async function fit(model, datamodule, checkpoint, options) {
  const trainer = makeTrainer({ maxEpochs: 1, ...options });
  await trainer.fit(model, { datamodule });
  return checkpoint && trainer.saveCheckpoint(checkpoint);
}

const reviews = (path, options) => new LabeledTextData({ path: path("a.json"), text: "body", ...options });
const ratesOf = (model) => model.configureOptimizers().paramGroups.map(({ lr }) => lr);

test("a model that learned from decimal commas never takes 1.234 for a fraction in silence", async () => {
  const table = `price;kind\n${lines(20, (i) => `${1 + (i % 2)}.${100 + i},50;${"ab"[i % 2]}`)}`;
  const path = files({ "a.csv": table, "new.csv": "price;note\n1.234;x\n" });
  const datamodule = new CSVData({ path: path("a.csv"), label: "kind", standardize: true });
  const ckptPath = await fit(new MLPClassifier({ hiddenSizes: [4] }), datamodule, path("m.safetensors"));
  const model = await loadModel(ckptPath);
  await expect(model.predict([{ price: "1.234" }])).rejects.toThrow(/Set decimal/);
  const wanted = await model.predict([{ price: 1234 }]);
  expect(await model.predict([{ price: "1234,000" }])).toEqual(wanted);
  const { predictions } = await results(path(), "predict", ckptPath, "--input", "new.csv");
  expect(predictions).toEqual(wanted);
});

test("a fit on another column of amounts takes that column's name and scale", async () => {
  const path = files({ "a.json": REVIEWS.map((row, at) => ({ ...row, stars: 1.5 + (at % 2) })) });
  const model = new TextClassifier({ pretrained });
  await fit(model, reviews(path, { label: "price" }));
  const { mean } = model.signature.labels;
  await fit(model, reviews(path, { label: "price", valShare: 0.4 }));
  expect(model.signature.labels.mean).toBe(mean);
  await fit(model, reviews(path, { label: "stars" }));
  expect(await model.predict("good")).toMatchObject([{ label: "stars", value: expect.closeTo(2, -0.7) }]);
});

test("exactLabels keeps classes apart in a later fit too", async () => {
  const path = files({ "a.json": REVIEWS.map((row, at) => ({ ...row, mood: ["a", "b", "B"][at % 3] })) });
  const model = new TextClassifier({ pretrained });
  await fit(model, reviews(path, { label: "mood" }));
  await fit(model, reviews(path, { label: "mood", exactLabels: true }));
  expect(model.classes).toEqual(["B", "a", "b"]);
});

test("classes keeps the problem_type that config gives", async () => {
  const config = { problem_type: "multi_label_classification" };
  const [answer] = await new TextClassifier({ pretrained, config, classes: ["x", "y", "z"] }).predict("good");
  expect(answer).toHaveProperty("labels");
});

test("a fine-tuned model that is opened from its run still trains at the rates of fine-tuning", async () => {
  const path = files({ "a.json": REVIEWS, "b.jsonl": '{"prompt":"a","completion":"b"}' });
  const folder = fixture("../pretrained/llama");
  for (const [model, data] of [
    [new TextClassifier({ pretrained }), reviews(path, { label: "mood" })],
    [new CausalLM({ pretrained: folder }), new ChatData({ path: path("b.jsonl") })],
    [new CausalLM({ pretrained: folder, lora: { rank: 2 } }), new ChatData({ path: path("b.jsonl") })],
  ]) {
    const loaded = await loadModel(await fit(model, data, path("m.safetensors")));
    expect(ratesOf(loaded)).toEqual(ratesOf(model));
  }
});

test.for([
  [{ dtype: "bfloat16", freezeBackbone: true }, "bf16-mixed"],
  [{ dtype: "bfloat16", lora: { rank: 2 } }, "32-true"],
  [{}, "int8-mixed"],
])("with %j under %s, the run answers as the model that was trained", async ([options, precision]) => {
  const path = files({ "a.json": REVIEWS });
  const model = new TextClassifier({ pretrained, ...options });
  const ckptPath = await fit(model, reviews(path, { label: "mood" }), path("m.safetensors"), { precision });
  const loaded = await loadModel(ckptPath);
  const [[{ score }], [answer]] = [await model.predict("good food"), await loaded.predict("good food")];
  expect(answer.score).toBeCloseTo(score, 6);
});

test("an unfreezeAtEpoch that the fit never reaches is pointed out", async () => {
  const path = files({ "a.json": REVIEWS });
  await fit(new TextClassifier({ pretrained, unfreezeAtEpoch: 1 }), reviews(path, { label: "mood" }));
  expect(printed()).toMatch(/ended before unfreezeAtEpoch \(1\)/);
});

test("scoring chats that were trained on is pointed out", async () => {
  const path = files({ "a.jsonl": lines(20, (i) => JSON.stringify({ prompt: `q${i}`, completion: "a" })) });
  const chats = (options) => new ChatData({ path: path("a.jsonl"), testShare: 0.25, ...options });
  const model = () => new CausalLM({ pretrained: fixture("../pretrained/llama") });
  const ckptPath = await fit(model(), chats(), path("m.safetensors"));
  await makeTrainer().test(model(), { datamodule: chats(), ckptPath });
  expect(printed()).not.toMatch(/trained on/);
  await makeTrainer().test(model(), { datamodule: chats({ splitSeed: 1 }), ckptPath });
  expect(printed()).toMatch(/of the 5 held-out samples were trained on, because training had splitSeed 0/);
});

test("an export says when it leaves an older ONNX graph in the folder, and refuses shards that it cannot make", async () => {
  const path = files({ "a.csv": `x,y\n${lines(20, (i) => `${i},${"ab"[i % 2]}`)}` });
  const [model, data] = [new MLPClassifier(), new CSVData({ path: path("a.csv"), label: "y" })];
  const ckptPath = await fit(model, data, path("m.safetensors"));
  await results(path(), "export", ckptPath, "--output", "out", "--format", "onnx");
  const { stderr } = await cli(path(), "export", ckptPath, "--output", "out", "--overwrite");
  expect(stderr).toMatch(/model\.onnx is from an earlier export/);
  expect(() => model.savePretrained(path("other"), { maxShardMb: 1e-4 })).toThrow(/in one file/);
});
