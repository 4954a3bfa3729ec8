import { readFileSync, rmSync } from "node:fs";
import { join } from "node:path";
import { parse } from "csv-parse/sync";
import { expect, test } from "vitest";
import { ROOT, scratch } from "../cli/folders.js";
import { cli, results } from "../cli/in-process.js";
import { EXPECTED, fixture, lines, REVIEWS, TINY_RESNET, writePhotos } from "./helpers.js";

const recipe = (name) => join(ROOT, "recipes", name);
const read = (folder, name) => readFileSync(join(folder, name), "utf8");

test("the table recipe learns its own table, and a user's", async () => {
  const mine = `Größe;Farbe;Art\n${lines(60, (i) => `${i % 2 ? "1,5" : "7,25"};${["rot", "grün", ""][i % 3]};${i % 2 ? "klein" : "groß"}`)}`;
  const folder = scratch({ "mine.csv": mine, "new.csv": "Farbe;Größe;score\nblau;7,5;-3\n=1+1;1,25;@SUM(A1)\n" });
  expect((await results(folder, "fit", recipe("table.yaml"), "--trainer.max_epochs", "10")).val_acc).toBeGreaterThan(
    0.85,
  );
  const own = ["--data.path", "mine.csv", "--data.label", "art"];
  await results(folder, "fit", recipe("table.yaml"), ...own, "--trainer.max_epochs", "10");
  rmSync(join(folder, "mine.csv"));
  const named = await results(
    folder,
    "predict",
    "runs/version_1/config.yaml",
    "--ckpt_path",
    "runs/version_1",
    "--data.predict_path",
    "new.csv",
  );
  expect(named).toEqual({ predictions: [0, 1], labels: ["groß", "klein"] });

  rmSync(join(folder, "runs/version_1/config.yaml"));
  const predict = ["predict", "runs/version_1", "--input", "new.csv"];
  expect((await cli(folder, ...predict)).stdout).toMatch(/^groß +[01]\.\d{3} +7,5, blau\nklein /);
  await results(folder, ...predict, "--output", "out.csv");
  expect(read(folder, "out.csv")[0]).toBe("\uFEFF");
  const score = expect.stringMatching(/^(0,\d+|1)$/);
  expect(parse(read(folder, "out.csv"), { delimiter: ";", bom: true })).toEqual([
    ["Farbe", "Größe", "score", "prediction", "score_2"],
    ["blau", "7,5", "-3", "groß", score],
    ["'=1+1", "1,25", "'@SUM(A1)", "klein", score],
  ]);
});

test("the reviews recipe takes a user's columns, and its run and its export predict alike", async () => {
  const tickets = `id,Body,team\n${lines(54, (i) => `${i},${REVIEWS[i].body},${REVIEWS[i].thing}`)}`;
  const folder = scratch({
    "tickets.csv": tickets,
    "new.csv": 'when,body\n2024-03-31,"the phone, ""was""\nbad"\n,the food was fine',
  });
  const own = ["--data.path", "tickets.csv", "--data.text", "body", "--data.label", "team", "--data.max_length", "12"];
  const small = ["--model.pretrained", fixture("bert"), "--optimizer.lr", "0.01", "--data.min_epoch_samples", "600"];
  await results(folder, "fit", recipe("reviews.yaml"), ...own, ...small);
  rmSync(join(folder, "tickets.csv"));
  const { predictions } = await results(
    folder,
    "predict",
    "runs/version_0",
    "--input",
    "new.csv",
    "--output",
    "out.csv",
  );
  expect(parse(read(folder, "out.csv"), { columns: true })).toMatchObject([
    { when: "2024-03-31", body: 'the phone, "was"\nbad', prediction: predictions[0].label },
    { when: "", prediction: "food" },
  ]);
  await results(folder, "export", "runs/version_0", "--output", "model");
  expect(await results(folder, "predict", "model", "--input", "new.csv")).toEqual({ predictions });
});

test("a pretrained classifier reads a column named text, another on request, or plain lines", async () => {
  const [{ sample, scores }] = EXPECTED.texts;
  const folder = scratch({
    "a.jsonl": { id: 7, text: sample },
    "b.csv": `review\n${sample}`,
    "c.txt": `${sample}\n\nbad, and poor\n`,
  });
  const expected = { scores: { POSITIVE: expect.closeTo(scores.POSITIVE, 5) } };
  for (const input of [["a.jsonl"], ["b.csv", "--text", "review"], ["c.txt"]]) {
    expect((await results(folder, "predict", fixture("bert"), "--input", ...input)).predictions[0]).toMatchObject(
      expected,
    );
  }
  await results(folder, "predict", fixture("bert"), "--input", "a.jsonl", "--output", "out.json");
  expect(JSON.parse(read(folder, "out.json"))).toMatchObject([{ id: 7, text: sample, ...expected }]);
});

test("the photos recipe runs, and its run answers for a folder or one image", async () => {
  const folder = scratch({ "tiny.json": { model: { init_args: { pretrained: null, config: TINY_RESNET } } } });
  await results(
    folder,
    "fit",
    recipe("photos.yaml"),
    "tiny.json",
    "--data.image_size",
    "16",
    "--trainer.max_epochs",
    "1",
  );
  await writePhotos(join(folder, "new"), 1);
  const { predictions } = await results(folder, "predict", "runs", "--input", "new");
  expect(predictions.map(({ file, scores }) => [file, ...Object.keys(scores)])).toEqual(
    ["blue", "red"].map((name) => [join("new", name, "0.JPG"), "circle", "square", "triangle"]),
  );
  expect((await results(folder, "predict", "runs", "--input", predictions[1].file)).predictions[0].label).toBe(
    predictions[1].label,
  );
});

test.each([
  [["runs/version_9", "--input", "a.csv"], /There is no runs.version_9/],
  [[fixture("bert")], /Say what .* should predict/],
  [[recipe("table.yaml"), "--input", "a.csv"], /is a recipe/],
  [[recipe("table.yaml"), "--encoding", "latin1"], /--encoding goes with --input/],
  [[fixture("bert"), "--input", "none.csv"], /no such file/],
  [[fixture("bert"), "--input", "a.csv"], /no column "text".*--text/],
  [[fixture("bert"), "--input", "a.csv", "--output", "a.csv"], /would replace the input/],
  [[fixture("bert"), "--input", "a.csv", "--output", "a.xlsx"], /cannot be a .xlsx file/],
  [[fixture("bert"), "--input", "a.csv", "--decimal", ","], /--decimal means nothing/],
  [[fixture("bert"), "--input", "a.csv", "--data.text", "body"], /--data.text does not go with --input/],
])("predict refuses a mistake with its cause (%#)", async (words, message) => {
  const { code, stderr } = await cli(scratch({ "a.csv": "body\ngood" }), "predict", ...words);
  expect([code, stderr]).toEqual([2, expect.stringMatching(message)]);
});
