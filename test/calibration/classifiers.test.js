import { existsSync, readdirSync } from "node:fs";
import { join } from "node:path";
import { loadModel } from "trencadis";
import { describe, expect, test, vi } from "vitest";
import { scratch } from "../cli/folders.js";
import { cli, results } from "../cli/in-process.js";
import { fixture, lines, REVIEWS, TINY_RESNET, writePhotos } from "../tasks/helpers.js";
import { fixture as anyFixture, readJson } from "./helpers.js";

const PHOTOS = 9;
const rows = Array.from({ length: 60 }, (_, i) => ({ a: Math.sin(i), b: Math.cos(3 * i) }));
const recipe = (model, modelArgs, data, dataArgs, steps) =>
  JSON.stringify({
    seed_everything: 1,
    trainer: { max_steps: steps, enable_progress_bar: false },
    model: { class_path: model, init_args: modelArgs },
    data: { class_path: data, init_args: { batch_size: 8, ...dataArgs } },
    optimizer: { class_path: "AdamW", init_args: { lr: 0.01 } },
  });

// Labels that disagree now and then keep the accuracy from being 1.
const sideOf = ({ a }, i) => (a > 0 === (i % 10 !== 0) ? "right" : "left");
const moodOf = ({ mood }, i) => (i % 9 === 0 ? "praise" : mood);
const FILES = {
  "rows.csv": `a,b,side,size\n${lines(60, (i) => `${rows[i].a},${rows[i].b},${sideOf(rows[i], i)},${50.5 + 9 * rows[i].b}`)}`,
  "reviews.csv": `body,mood\n${lines(REVIEWS.length, (i) => `${REVIEWS[i].body},${moodOf(REVIEWS[i], i)}`)}`,
  "renamed.csv": `words,verdict\n${lines(REVIEWS.length, (i) => `${REVIEWS[i].body},${moodOf(REVIEWS[i], i)}`)}`,
  "table.yaml": recipe(
    "MLPClassifier",
    { hidden_sizes: [8] },
    "CSVData",
    { path: "rows.csv", label: "side", features: ["a", "b"] },
    30,
  ),
  "amount.yaml": recipe(
    "MLPClassifier",
    { hidden_sizes: [8] },
    "CSVData",
    { path: "rows.csv", label: "size", features: ["a", "b"] },
    30,
  ),
  "text.yaml": recipe(
    "TextClassifier",
    // Under dropout, adapters on these random weights learn nothing in so few steps.
    { pretrained: fixture("bert"), lora: {}, config: { hidden_dropout_prob: 0, attention_probs_dropout_prob: 0 } },
    "LabeledTextData",
    { path: "reviews.csv", text: "body", label: "mood" },
    70,
  ),
  "image.yaml": recipe(
    "ImageClassifier",
    { config: TINY_RESNET },
    "ImageFolderData",
    { path: "photos", image_size: 16 },
    20,
  ),
  "fp8.json": '{ "dump_stats_path": "stats/measure" }',
  // Scales so large that every weight rounds to zero.
  "ruin.json":
    '{ "scale_method": "maxabs_pow2", "scale_params": { "weight_backoff": 1e-9 }, "dump_stats_path": "stats/measure" }',
};

async function trained(kind) {
  const folder = scratch(FILES);
  if (kind === "image") await writePhotos(join(folder, "photos"), PHOTOS);
  await results(folder, "fit", `${kind}.yaml`);
  return folder;
}

const photos = (folder) =>
  ["red", "blue"].flatMap((label) =>
    readdirSync(join(folder, "photos", label)).map((file) => [join(folder, "photos", label, file), label]),
  );

describe.each([
  ["table", "rows.csv", () => rows.map((row, i) => [row, sideOf(row, i)])],
  ["text", "reviews.csv", () => REVIEWS.map((review, i) => [review.body, moodOf(review, i)])],
  ["image", "photos", photos],
])("a classifier of %ss", (kind, data, labelled) => {
  test("is scored, measured, quantized and tuned on --data", async () => {
    const folder = await trained(kind);
    const run = (command, ...flags) => results(folder, command, "runs", "--data", data, ...flags);
    const samples = labelled(folder);
    const answers = await (await loadModel(join(folder, "runs"))).predict(samples.map(([input]) => input));
    const accuracy = answers.filter(({ label }, i) => label === samples[i][1]).length / samples.length;
    expect(accuracy).toBeGreaterThan(0.75);
    expect(await run("eval")).toMatchObject({ accuracy, samples: samples.length });
    expect((await run("eval", "--max_samples", "5")).samples).toBe(5);
    expect((await run("eval", "--precision", "fp8")).accuracy).toBeGreaterThan(accuracy - 0.1);

    expect((await run("measure", "--quant", "fp8.json")).accuracy).toBeGreaterThan(accuracy - 0.1);
    expect((await run("eval", "--quant", "fp8.json")).accuracy).toBeGreaterThan(accuracy - 0.1);
    const tuned = await run("tune", "--max_loss", "20%");
    expect(tuned.accuracy).toBeGreaterThanOrEqual(0.8 * tuned.baseline_accuracy);
    expect(tuned.layers.every(({ rise }) => rise > 0)).toBe(true);
    expect(tuned.layers.some(({ name }) => name.endsWith(".convolution"))).toBe(kind === "image");
    expect(readJson(join(folder, "tuned.json")).allowlist.names).toHaveLength(
      tuned.layers.filter((layer) => layer.quantized).length,
    );
    expect((await run("eval", "--quant", "tuned.json")).accuracy).toBeGreaterThan(accuracy - 0.1);
    vi.stubEnv("QUANT_CONFIG", "ruin.json");
    expect((await run("eval")).accuracy).toBeLessThan(0.65);
  });
});

test("a model of amounts has its mean absolute error, which FP8 weights change", async () => {
  const folder = await trained("amount");
  const run = (command, ...flags) => results(folder, command, "runs", "--data", "rows.csv", ...flags);
  const answers = await (await loadModel(join(folder, "runs"))).predict(rows);
  const mae = answers.reduce((sum, { value }, i) => sum + Math.abs(value - 50.5 - 9 * rows[i].b), 0) / rows.length;
  expect((await run("eval")).mae).toBeCloseTo(mae, 4);
  expect((await run("eval", "--precision", "fp8")).mae).not.toBe((await run("eval", "--precision", "bf16")).mae);
  const tuned = await run("tune", "--max_loss", "20%");
  expect(tuned.mae / tuned.baseline_mae).toBeLessThanOrEqual(1.2);
});

test("other columns can be named, measuring needs no labels, and mistakes are explained", async () => {
  const folder = await trained("text");
  const renamed = ["runs", "--data", "renamed.csv", "--text", "words"];
  expect(await results(folder, "eval", ...renamed, "--label", "verdict")).toEqual(
    await results(folder, "eval", "runs", "--data", "reviews.csv"),
  );
  expect(await results(folder, "measure", ...renamed)).not.toHaveProperty("accuracy");
  expect(existsSync(join(folder, "hqt_output/measure_hooks_maxabs.npz"))).toBe(true);
  for (const [words, message] of [
    [renamed, /"mood"/],
    [["runs"], /--text <file> for a language model, or --data/],
    [["runs", "--data", "absent.csv"], /no such file or folder/],
    [["runs", "--data", "reviews.csv", "--seq_len", "8"], /--seq_len is for a language model/],
    [["runs", "--text", "reviews.csv", "--max_samples", "8"], /--max_samples is for a classifier/],
    [[anyFixture("pretrained/llama"), "--data", "reviews.csv"], /is a language model. Give it --text/],
  ]) {
    expect(await cli(folder, "eval", ...words)).toMatchObject({ code: 2, stderr: expect.stringMatching(message) });
  }
});
