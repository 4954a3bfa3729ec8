import { existsSync, readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import { memoryStats, resetPeakMemoryStats } from "trencadis";
import { expect, test } from "vitest";
import { lineChart } from "../../src/cli/compare/chart.js";
import { verdictOf } from "../../src/cli/compare/comparison.js";
import { summarizeLayers } from "../../src/cli/compare/layers.js";
import { variantOf } from "../../src/cli/compare/variants.js";
import { recipeAsData, resolveRecipe } from "../../src/cli/recipe/recipe.js";
import { BIN, node, scratch, writeFiles } from "./folders.js";
import { cli, results } from "./in-process.js";

const ODD_NAME = "<b>&outlier";
/** One feature of the odd layer's input is so large that the other 15 flush to zero. */
const MODEL = `import * as tf from "@tensorflow/tfjs";
import { DataModule, isAutocastEnabled, nn, TrainingModule } from "trencadis";
const leaked = [];
export class Net extends TrainingModule {
  calm = new nn.Linear(16, 16);
  "${ODD_NAME}" = new nn.Linear(16, 16);
  head = new nn.Linear(16, 1);
  constructor(options) {
    super();
    this.options = options;
    leaked.push(tf.ones([2 ** 20]));
  }
  trainingStep({ xs }) {
    const spiked = tf.mul(xs, [1e7, ...Array(15).fill(1)]);
    const hidden = tf.add(this.calm.forward(xs), tf.mul(this["${ODD_NAME}"].forward(spiked), 1e-7));
    const loss = tf.mean(tf.square(tf.cast(this.head.forward(hidden), "float32")));
    if (this.options.crashInFloat32 && !isAutocastEnabled()) throw new Error("no float32 here");
    if (this.trainer.globalStep === this.options.stopAt) process.kill(process.ppid, "SIGINT");
    return isAutocastEnabled() && this.trainer.globalStep === this.options.divergeAt ? tf.mul(loss, NaN) : loss;
  }
  validationStep(batch) {
    return this.trainingStep(batch);
  }
}
export class Noise extends DataModule {
  *#batches() {
    for (let seed = 1; seed <= 3; seed++) yield { xs: tf.randomNormal([64, 16], 0, 1, "float32", seed) };
  }
  trainDataloader() { return () => this.#batches(); }
  valDataloader() { return () => this.#batches(); }
}
export const newest = (history) => history[0];
`;
const RECIPE = `seed_everything: 5
trainer: { max_steps: 6, enable_progress_bar: false }
model: ./net.js#Net
data: ./net.js#Noise
optimizer: { class_path: SGD, init_args: { lr: 0.01 } }
`;
const PLUGINS = `trainer:
  precision: fp8
  profiler: simple
  callbacks: [{ class_path: ModelCheckpoint, init_args: { dirpath: kept } }, PrecisionMonitor, LearningRateMonitor]
  plugins:
    - hpu_checkpoint_io
    - class_path: HPUPrecisionPlugin
      init_args:
        precision: fp8
        lower_list: [linear]
        recipe: { class_path: DelayedScaling, init_args: { margin: 1, amax_compute_algo: ./net.js#newest } }
`;
const job = () => scratch({ "net.js": MODEL, "a<i>.yaml": RECIPE, "plugins.yaml": PLUGINS });
const compare = (folder, ...flags) => node([BIN, "compare", "a<i>.yaml", ...flags], folder);

test("each run equals a fit, costs are its own, and the snippet takes the harmed layer out of FP8", async () => {
  const folder = job();
  const { code, stdout, stderr } = compare(folder, "plugins.yaml", "--json");
  expect(code, stderr).toBe(0);
  const report = JSON.parse(stdout);
  const [float32, bf16, fp8] = report.runs;
  expect(report).toMatchObject({ seed: 5, baseline: "32-true", exclude: [ODD_NAME] });
  expect(report.runs.map(({ precision }) => precision)).toEqual(["32-true", "bf16-mixed", "fp8"]);
  expect(report.layers).toMatchObject([
    { name: "calm", problems: [] },
    { name: ODD_NAME, input_flushed: expect.closeTo(15 / 16, 1) },
  ]);
  expect(existsSync(join(folder, "kept"))).toBe(false);
  expect(readdirSync(join(folder, "runs/version_0"))).toEqual(["compare.html", "config.yaml"]);

  const fit = (...flags) => results(folder, "fit", "a<i>.yaml", ...flags);
  const lossesOf = ({ train_loss, val_loss }) => [train_loss, val_loss];
  expect(lossesOf(float32)).toEqual(lossesOf(await fit()));
  expect(lossesOf(fp8)).toEqual(lossesOf(await fit("plugins.yaml")));
  expect(new Set(report.runs.map(({ val_loss }) => val_loss)).size).toBe(3);
  expect(bf16.loss_gap).toBeCloseTo(bf16.val_loss / float32.val_loss - 1, 9);
  for (const run of report.runs) {
    // The model leaks 4 MiB, which would add up from run to run.
    expect(Math.floor(run.peak_memory_bytes / 2 ** 20)).toBe(4);
    expect(run.samples_per_sec * run.step_ms).toBeCloseTo(64_000);
  }
  const heldBefore = memoryStats().InUse;
  resetPeakMemoryStats();
  await fit("plugins.yaml", "--trainer.callbacks=[]", "--trainer.enable_checkpointing=false");
  expect(fp8.peak_memory_bytes, "the peak of a fit without the monitor").toBe(memoryStats().MaxInUse - heldBefore);

  const page = readFileSync(report.page, "utf8");
  expect(page).toContain("&#60;b&#62;&#38;outlier");
  expect(page).not.toMatch(/<b>|a<i>|<script|<link|src=|href=|url\(|NaN|undefined/);
  expect(page.match(/<polyline/g)).toHaveLength(3 + 2 + 3);

  writeFiles(folder, { "exclude.yaml": report.exclude_yaml });
  expect(report.exclude_yaml).toMatch(/margin: 1[^]*net\.js#newest[^]*hpu_checkpoint_io/);
  const mended = Object.keys(await fit("plugins.yaml", "exclude.yaml")).filter((name) => name.endsWith("/output_snr"));
  expect(mended).toEqual(["fp8/calm/output_snr"]);
});

test("a run that diverges and one that crashes still give the table and the page", () => {
  const folder = job();
  const flags = ["--precisions", "32, FP8", "--model.diverge_at=4", "--model.crash_in_float32=true"];
  const { code, stdout } = compare(folder, ...flags, "--output", "page.html");
  expect(code).toBe(1);
  expect(stdout).toMatch(/^32-true +0 +- +- +failed/m);
  expect(stdout).toMatch(/^fp8 +4 +- +- +diverged +[\d.]+/m);
  expect(stdout).toContain("1 of 2 FP8 layers is worth keeping in bf16");
  const page = readFileSync(join(folder, "page.html"), "utf8");
  for (const text of ["no float32 here", "The loss is NaN at step 5", "<polyline", 'class="suspect"']) {
    expect(page).toContain(text);
  }
});

// Windows has no signals that one process can send to another.
test.skipIf(process.platform === "win32")("Ctrl-C ends the run at hand, starts no other, and reports", () => {
  const { code, stdout } = compare(job(), "--model.stop_at=2", "--trainer.max_steps=1000000", "--json");
  const { runs, interrupted } = JSON.parse(stdout);
  expect([code, interrupted]).toEqual([0, true]);
  expect(runs.map(({ status, global_step }) => [status, global_step > 0])).toEqual([
    ["interrupted", false],
    ["interrupted", false],
    ["interrupted", true],
  ]);
});

test("a mistake that the first run finds is told in the recipe's words, and leaves no folder", () => {
  const folder = job();
  const { code, stderr } = compare(folder, "plugins.yaml", "--trainer.plugins.exclude=clam");
  expect(code).toBe(2);
  expect(stderr).toMatch(/error: FP8 exclude: the pattern "clam" matches nothing/);
  expect(readdirSync(join(folder, "runs"))).toEqual([]);
});

test.each([
  ["--precisions=bf16-mixd", /Did you mean "bf16-mixed"/],
  ["--precisions=bf16,bf16-mixed", /names bf16-mixed twice/],
  ["--precisions=,", /is empty/],
  ["--output=nowhere/page.html", /there is no folder/],
])("%s is refused before any run", async (flag, message) => {
  const { code, stderr } = await cli(job(), "compare", "a<i>.yaml", flag);
  expect([code, stderr]).toEqual([2, expect.stringMatching(message)]);
});

test("a plugin keeps only the settings that each precision takes", async () => {
  const folder = job();
  const trainerIn = async (precision, ...overrides) => {
    const files = ["a<i>.yaml", "plugins.yaml"].map((name) => ({ path: join(folder, name) }));
    const recipe = await resolveRecipe([...files, ...overrides.map(([key, value]) => ({ key, value }))]);
    return recipeAsData(variantOf(recipe, precision)).trainer;
  };
  const bf16 = await trainerIn("bf16-mixed");
  expect(bf16.plugins[1].init_args).toEqual({ precision: "bf16-mixed", lower_list: ["linear"] });
  expect(bf16.callbacks.map(({ class_path }) => class_path)).toEqual(["LearningRateMonitor"]);
  expect(bf16).not.toHaveProperty("profiler");
  const scaled = ["trainer.plugins.loss_scale.init_scale", "8"];
  expect((await trainerIn("16-mixed", scaled)).plugins[1].init_args.loss_scale.init_scale).toBe(8);
  expect((await trainerIn("fp8", scaled)).plugins[1].init_args).not.toHaveProperty("loss_scale");
  expect((await trainerIn("32-true", ["trainer.plugins", "[fp8]"])).plugins).toEqual([]);
});

test("one bad sample marks no layer, and a bad third of the run does", () => {
  const problemsWith = (bad) => {
    const layersAt = (index) => new Map([["layer", { output_snr: index < 12 - bad ? 30 : 10 }]]);
    const samples = Array.from({ length: 12 }, (_, index) => ({ step: index + 1, layers: layersAt(index) }));
    return summarizeLayers(samples, [])[0].problems;
  };
  expect(problemsWith(1)).toEqual([]);
  expect(problemsWith(4)).toEqual(["output SNR is 10.0 dB"]);
});

test("saturation is named only where it costs signal", () => {
  const problemsAt = (snr) => {
    const layers = new Map([["layer", { weight_snr: snr, weight_saturated: 0.03 }]]);
    return summarizeLayers([{ step: 2, layers }], [])[0].problems;
  };
  expect(problemsAt(31)).toEqual([]);
  expect(problemsAt(9)).toEqual(["weight SNR is 9.0 dB", "3% of the weight saturates"]);
});

test("a chart draws any float32 losses inside its frame", () => {
  const losses = fc.array(fc.float(), { minLength: 1, maxLength: 6 }).filter((all) => all.some(Number.isFinite));
  const property = fc.property(losses, (values) => {
    const points = values.map((value, index) => [index + 1, value]);
    const { source } = lineChart("Loss", [{ style: 0, points, hasDiverged: false }]);
    expect(source).not.toMatch(/NaN|Infinity/);
    const coordinates = /points="(.*?)"/.exec(source)[1].split(/[ ,]/).map(Number);
    expect(coordinates.every((value, index) => value >= 0 && value <= (index % 2 ? 230 : 360))).toBe(true);
  });
  fc.assert(property, { seed: 1, numRuns: 300 });
});

test.each([
  [{ output_snr: 11 }, /most of the run\. Under 20 dB only for a while: b falls to 11\.0 dB at step 3\.$/],
  [{ output_snr: 21 }, /Nearest to a limit is b, which falls to 21\.0 dB at step 3/],
  [{}, /None is near one: the lowest, a, is at 25\.0 dB/],
])("the verdict names the hottest cell, not the lowest usual figure: %j", (atThird, verdict) => {
  const layersAt = (step) =>
    new Map(Object.entries({ a: { output_snr: 25 }, b: { output_snr: 25.1, ...(step === 3 && atThird) } }));
  const layers = summarizeLayers(Array.from({ length: 12 }, (_, step) => ({ step, layers: layersAt(step) })));
  expect(verdictOf({ eightBit: { layers }, format: "FP8", suspects: [] })).toMatch(verdict);
});

test("equal curves take turns on top, and equal dots show as rings", () => {
  const points = [1, 2, 3].map((step) => [step, 1 / step]);
  const { source } = lineChart(
    "Loss",
    [0, 1, 2].map((style) => ({ style, points, hasDiverged: false })),
  );
  const stripes = [...source.matchAll(/<path d="(.*?)"/g)].map(([, path]) =>
    [...path.matchAll(/M([\d.]+)/g)].map(([, x]) => Math.floor(x / 6) % 3),
  );
  expect(stripes.map((turns) => [...new Set(turns)])).toEqual([[0], [1], [2]]);
  expect(new Set(source.match(/ r="[\d.]+"/g)).size).toBe(3);
});
