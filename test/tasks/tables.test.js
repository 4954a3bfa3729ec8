import { appendFileSync, readFileSync, rmSync } from "node:fs";
import { CSVData, loadModel, MLPClassifier, optim, seedEverything, VisionTransformer } from "trencadis";
import { describe, expect, test } from "vitest";
import { scratch } from "../cli/folders.js";
import { cli, results } from "../cli/in-process.js";
import { makeTrainer } from "../trainer/helpers.js";
import { capturePrinted, files, fixture, lines } from "./helpers.js";

const printed = capturePrinted();
const KINDS = ["ant", "bee", "cat"];
const row = (i) => `${100 + 10 * (i % 3)},${i % 5},${["x", "y"][i % 2]},${KINDS[i % 3]}`;
const TABLE = `size,noise,side,kind\n${lines(90, row)}`;
const model = (options) => new MLPClassifier({ hiddenSizes: [16], ...options });
const optimizer = (all) => new optim.AdamW(all, { lr: 0.03 });

async function trained(more = {}, { weightsOnly = false, table = TABLE, label = "kind" } = {}) {
  const path = files({ "table.csv": table, ...more });
  const data = (options) => new CSVData({ path: path("table.csv"), label, ...options });
  seedEverything(1);
  const [trainer, fitted] = [makeTrainer({ maxEpochs: 15 }), model()];
  await trainer.fit(fitted, { datamodule: data({ standardize: true }), optimizer });
  const ckptPath = trainer.saveCheckpoint(path("model.safetensors"), { weightsOnly });
  const score = (options, module = model()) => makeTrainer().test(module, { datamodule: data(options), ckptPath });
  return { path, data, fitted, ckptPath, score };
}

describe.each([false, true])("with weightsOnly %s, a checkpoint", (weightsOnly) => {
  test("scores a table that lacks a class and has its columns in another order", async () => {
    const other = `KIND;side;noise;extra;Size\n${lines(10, (i) => `${i % 2 ? "CAT" : "bee"};x;1;?;${i % 2 ? 120 : 110}`)}`;
    const { path, data, fitted, score } = await trained({ "other.csv": other }, { weightsOnly });
    const perfect = { test_acc: 1, test_f1: 1 };
    expect(await score({ path: path("other.csv"), testShare: 0.5 })).toMatchObject(perfect);
    rmSync(path("table.csv"));
    expect(await score({ testPath: path("other.csv") })).toMatchObject(perfect);
    expect(await makeTrainer().test(fitted, data({ testPath: path("other.csv") }))).toMatchObject(perfect);
  });

  test("predicts the same after its table grows, and after it is gone", async () => {
    const { path, data, fitted, ckptPath } = await trained(
      { "new.csv": "side,noise,size\nx,0,120\nz,,100" },
      { weightsOnly },
    );
    const predict = async () => {
      const outputs = await makeTrainer().predict(model(), {
        datamodule: data({ predictPath: path("new.csv") }),
        ckptPath,
      });
      return outputs.flatMap((output) => output.arraySync());
    };
    appendFileSync(
      path("table.csv"),
      lines(90, () => "9000,1,w,aardvark"),
    );
    expect(await predict()).toEqual([2, 0]);
    rmSync(path("table.csv"));
    expect(await predict()).toEqual([2, 0]);
    const rows = [
      { side: "x", noise: 0, size: 120 },
      { size: "100", side: "z", noise: null },
    ];
    const answers = await (await loadModel(ckptPath)).predict(rows);
    expect(answers.map(({ label }) => label)).toEqual(["cat", "ant"]);
    expect(await fitted.predict(rows)).toEqual(answers);
    fitted.savePretrained(path("out"));
    expect(await (await loadModel(path("out"))).predict(rows)).toEqual(answers);
  });
});

test("an option that would change a result is refused by name, or warned of", async () => {
  const { path, score, fitted } = await trained({ "dogs.csv": "size,noise,side,kind\n1,1,x,dog" });
  const held = { testShare: 0.2 };
  await expect(score({ ...held, standardize: false })).rejects.toThrow(/standardize does not fit/);
  await expect(score({ ...held, exclude: ["noise"] })).rejects.toThrow(/exclude does not fit/);
  await expect(score({ ...held, features: ["size"] })).rejects.toThrow(/features does not fit/);
  await expect(score({ ...held, categories: ["noise"] })).rejects.toThrow(/categories does not fit/);
  await expect(score({ ...held, label: "side" })).rejects.toThrow(/label is "side", but .* "kind"/);
  await expect(score({ ...held, task: "regression" })).rejects.toThrow(/task is "regression"/);
  await expect(score({ testPath: path("dogs.csv") })).rejects.toThrow(
    /line 2, has "dog".*not one of the model's 3 classes/,
  );
  await expect(score(held, model({ hiddenSizes: [8] }))).rejects.toThrow(/hiddenSizes was \[16\] and is now \[8\]/);
  await expect(fitted.predict([{ size: 1, side: "x" }])).rejects.toThrow(/no column "noise"/);
  await score({ ...held, features: ["side", "size", "noise"] });
  expect(printed()).toMatch(/9 of the 18 held-out samples were trained on, because training had testShare 0/);
  appendFileSync(path("table.csv"), row(1));
  await score(held);
  expect(printed()).toMatch(/table.csv has changed since training/);
});

test("a vision transformer's number of heads is checked, though no weight shows it", async () => {
  const vit = (numHeads) => new VisionTransformer({ inputShape: [7, 7, 1], hiddenSize: 8, numLayers: 1, numHeads });
  const tf = await import("@tensorflow/tfjs");
  const batches = [{ xs: tf.ones([1, 7, 7, 1]), ys: tf.zeros([1], "int32") }];
  const trainer = makeTrainer();
  await trainer.fit(vit(2), batches);
  const ckptPath = trainer.saveCheckpoint(files()("vit.safetensors"));
  await expect(makeTrainer().test(vit(4), { test: batches, ckptPath })).rejects.toThrow(/numHeads was 2 and is now 4/);
});

test("a column of amounts is learned in its own units", async () => {
  const table = `size,price\n${lines(90, (i) => `${i % 3},${5000.5 + 1000 * (i % 3)}`)}`;
  const { ckptPath } = await trained({}, { table, label: "price" });
  const [{ value }] = await (await loadModel(ckptPath)).predict([{ size: 2 }]);
  expect(Math.abs(value - 7000.5)).toBeLessThan(100);
});

test("balanced weights give a rare class its due", async () => {
  // At x = 1 the rare class is one in four, and it is found nowhere else.
  const path = files({ "a.csv": `x,y\n${lines(80, (i) => `${i % 2},${i % 8 === 1 ? "rare" : "usual"}`)}` });
  const answer = async (classWeight) => {
    seedEverything(1);
    const module = model({ classWeight });
    const datamodule = new CSVData({ path: path("a.csv"), label: "y", valShare: 0, batchSize: 80 });
    await makeTrainer({ maxEpochs: 80 }).fit(module, { datamodule, optimizer });
    return (await module.predict([{ x: 1 }]))[0].scores.rare;
  };
  expect(await answer()).toBeCloseTo(0.25, 1);
  expect(await answer("balanced")).toBeCloseTo(0.7, 1);
});

test("a checkpoint of the first format keeps its split and its sizes, also once it has been resumed", async () => {
  const [tested, resumed] = readFileSync(fixture("first-format.jsonl"), "utf8")
    .trim()
    .split("\n")
    .map((line) => JSON.parse(line));
  const [folder, recipe] = [scratch(), fixture("first-format.yaml")];
  const old = ["--ckpt_path", fixture("first-format.safetensors")];
  expect((await results(folder, "test", recipe, ...old)).test_loss).toBeCloseTo(tested.test_loss, 5);
  const fit = await results(folder, "fit", recipe, ...old);
  expect(fit.val_loss).toBeCloseTo(resumed.val_loss, 5);
  expect((await results(folder, "validate", recipe, "--ckpt_path", fit.checkpoint)).val_loss).toBe(fit.val_loss);
  expect((await cli(folder, "predict", old[1], "--input", recipe)).stderr).toMatch(
    /first format.*Use it with its recipe/,
  );
});
