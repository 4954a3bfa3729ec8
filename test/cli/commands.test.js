import { existsSync, readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import Ajv from "ajv";
import { engineInfo, Trainer } from "trencadis";
import { expect, test } from "vitest";
import { parse } from "yaml";
import { recipeJsonSchema } from "../../src/cli/json-schema.js";
import { BIN, node, ROOT, scratch } from "./folders.js";
import { cli, printedConfig, results, TEXT_JOB, TEXT_RECIPE } from "./in-process.js";

const RINGS = join(ROOT, "recipes/rings.yaml");
const RECIPES = readdirSync(join(ROOT, "recipes")).filter((name) => name.endsWith(".yaml"));
const read = (...parts) => readFileSync(join(...parts), "utf8");

test("fit writes metrics, a checkpoint and a config.yaml that repeats the run from anywhere", async () => {
  const folder = scratch({ ...TEXT_JOB, "recipe.yaml": TEXT_RECIPE.replace("seed_everything: 7\n", "") });
  const first = await results(folder, "fit", "recipe.yaml", "--trainer.max_steps", "3");
  const run = join(folder, "runs/version_0");
  expect(first).toMatchObject({ global_step: 3, log_dir: run, checkpoint: join(run, "checkpoints/last.safetensors") });
  expect(first.perplexity).toBeCloseTo(Math.exp(first.val_loss), 3);
  expect(readdirSync(run).sort()).toEqual(["checkpoints", "config.yaml", "metrics.csv"]);
  expect(parse(read(run, "config.yaml"))).toMatchObject({ version: 1, seed_everything: expect.any(Number) });

  const again = await results(scratch(), "fit", join(run, "config.yaml"));
  expect([again.train_loss, again.val_loss]).toEqual([first.train_loss, first.val_loss]);
  expect(read(again.log_dir, "config.yaml")).toBe(read(run, "config.yaml"));
});

test("--ckpt_path resumes to the loss of an uninterrupted run", async () => {
  const folder = scratch(TEXT_JOB);
  const whole = await results(folder, "fit", "recipe.yaml", "--trainer.max_steps=4");
  await results(folder, "fit", "recipe.yaml");
  const resumed = await results(folder, "fit", "recipe.yaml", "--trainer.max_steps=4", "--ckpt-path", "last");
  expect(resumed.val_loss).toBe(whole.val_loss);
  const rows = read(resumed.log_dir, "metrics.csv").split("\n");
  expect(rows.length).toBeLessThan(read(whole.log_dir, "metrics.csv").split("\n").length);
});

test("the recipe's optimizer and scheduler set the rate", async () => {
  const schedule = "lr_scheduler: { class_path: ExponentialLR, init_args: { gamma: 0.5, interval: step } }";
  const folder = scratch({ ...TEXT_JOB, "recipe.yaml": `${TEXT_RECIPE}${schedule}` });
  const fit = await results(
    folder,
    "fit",
    "recipe.yaml",
    "--optimizer.lr=0.04",
    "--trainer.callbacks+=LearningRateMonitor",
  );
  expect(Object.entries(fit).find(([name]) => name.startsWith("lr"))[1]).toBe(0.02);
});

test("validate, test and predict use the trained weights", async () => {
  const folder = scratch();
  const fit = await results(folder, "fit", RINGS);
  const trained = [RINGS, "--ckpt_path", fit.checkpoint];
  expect((await results(folder, "validate", ...trained)).val_loss).toBe(fit.val_loss);
  expect((await results(folder, "test", ...trained)).test_acc).toBeGreaterThan(0.9);
  expect((await cli(folder, "test", RINGS)).stderr).toContain("initial weights");

  const rows = scratch({ "new.csv": "x,y\n1,0\n0,-2\n3,0\n" });
  const predict = ["predict", ...trained, "--data.predict_path", "new.csv"];
  expect((await results(rows, ...predict)).predictions).toEqual([0, 1, 2]);
  expect((await cli(rows, ...predict)).stdout).toBe("0\n1\n2\n");
  expect(await results(rows, ...predict, "--output", "out.jsonl")).toMatchObject({ count: 3 });
  expect(read(rows, "out.jsonl")).toBe("0\n1\n2\n");
});

test("the accelerator, strategy, plugins and profiler can be classes", async () => {
  const classes = `trainer:
  accelerator: { class_path: HPUAccelerator, init_args: { generation: gaudi3 } }
  strategy: { class_path: SingleHPUStrategy }
  profiler: { class_path: SimpleProfiler }
  plugins:
    - HPUCheckpointIO
    - class_path: HPUPrecisionPlugin
      init_args: { precision: fp8, recipe: { class_path: DelayedScaling, init_args: { margin: 1 } } }`;
  const folder = scratch({ ...TEXT_JOB, "classes.yaml": classes });
  const { code, stderr } = await cli(folder, "fit", "recipe.yaml", "classes.yaml");
  expect(code, stderr).toBe(0);
  expect(stderr).toMatch(/fp8 on hpu, with Gaudi3[^]*trainingStep/);
  const saved = await printedConfig(folder, "runs/version_0/config.yaml");
  expect(saved.trainer.plugins[1].init_args.recipe.init_args.margin).toBe(1);
});

test("a fast development run leaves no folder", async () => {
  const folder = scratch(TEXT_JOB);
  expect((await results(folder, "fit", "recipe.yaml", "--trainer.fast_dev_run", "true")).global_step).toBe(1);
  expect(existsSync(join(folder, "runs"))).toBe(false);
});

test("help lists every Trainer option, and the options of a class", async () => {
  const { code, stdout } = await cli(ROOT, "fit", "--help");
  expect(code).toBe(0);
  for (const name of Object.keys(Trainer.options.shape)) {
    expect(stdout.replaceAll("_", "")).toContain(`--trainer.${name.toLowerCase()} `);
  }
  expect(stdout).toContain("--trainer.log_every_n_steps ");
  expect((await cli(ROOT, "fit", "--data.help", "TextData")).stdout).toMatch(
    /seq_len +Tokens in a sample.*default: 256/,
  );
  expect(await cli(ROOT, "fitt")).toMatchObject({ code: 2, stderr: expect.stringContaining("Did you mean fit?") });
});

test("doctor reports the engine", async () => {
  expect(await results(ROOT, "doctor")).toMatchObject(engineInfo());
  expect((await cli(ROOT, "doctor")).stdout).toMatch(new RegExp(`Engine +${engineInfo().engine}\n`));
});

/** Tiny models in place of the hub's. */
const STAND_INS = {
  "lora.yaml": "pretrained/qwen2",
  "chat.yaml": "pretrained/llama",
  "reviews.yaml": "tasks/bert",
  "photos.yaml": "families/resnet",
};

test.each(RECIPES)("%s trains", async (name) => {
  const flags = ["--trainer.fast_dev_run=true", "--data.batch_size=1"];
  if (STAND_INS[name]) flags.push(`--model.pretrained=${join(ROOT, "test/fixtures", STAND_INS[name])}`);
  if (name === "reviews.yaml") flags.push("--data.max_length=12");
  if (name === "lora.yaml") flags.push("--data.seq_len=4", `--data.path=${join(ROOT, "LICENSE")}`);
  if (name === "moby-dick.yaml") flags.push("--model.sample_tokens=1", "--data.seq_len=4");
  expect((await results(scratch(), "fit", join(ROOT, "recipes", name), ...flags)).train_loss).toBeGreaterThan(0);
});

test('the committed JSON Schema is current; if not, run "npm run schema"', () => {
  expect(JSON.parse(read(ROOT, "recipes/recipe.schema.json"))).toEqual(recipeJsonSchema());
});

test("a JSON Schema validator accepts our recipes, written and resolved, and flags mistakes", async () => {
  const isValid = new Ajv().compile(recipeJsonSchema());
  const written = RECIPES.map((name) => parse(read(ROOT, "recipes", name)));
  const own = parse(read(ROOT, "examples/own-classes/recipe.yaml"));
  for (const recipe of [...written, own, { trainer: { maxSteps: 1 } }, await printedConfig(ROOT, RINGS)]) {
    expect(isValid(recipe), JSON.stringify(isValid.errors)).toBe(true);
  }
  const mistakes = [
    ["max_steps", "max_step"],
    ["seq_len", "seq_length"],
    ["AdamW", "TextData"],
    ["1e-3", "fast"],
  ];
  for (const [from, to] of mistakes) expect(isValid(parse(TEXT_RECIPE.replace(from, to))), to).toBe(false);
});

test("the installed command exits with 2 and no stack trace", () => {
  const { code, stderr } = node([BIN, "fit", "recipe.yaml", "--trainer.precision", "fp9"], scratch(TEXT_JOB));
  expect(code).toBe(2);
  expect(stderr).toMatch(/^error: command line: trainer\.precision: [^\n]*\n$/m);
  expect(stderr).not.toMatch(/^\s+at /m);
});

test("a user's classes share our tfjs and classes in a folder without node_modules, and --json stays clean", () => {
  const files = {
    "recipe.yaml": `trainer: { precision: bf16-mixed, max_steps: 1, callbacks: [{ class_path: ./probe.mjs#Probe, init_args: { log_as: probe } }] }
model: { class_path: ./net.ts#Net, init_args: { start_value: 257, labels: { keep_me: 1 } } }
data: ./net.ts#Ones
optimizer: SGD`,
    "net.ts": `import * as tf from "@tensorflow/tfjs";
import { autocast, DataModule, TrainingModule } from "trencadis";
export class Net extends TrainingModule {
  weight: tf.Variable;
  constructor(options: { startValue: number; labels: object }) {
    super();
    console.log("options", JSON.stringify(options));
    this.weight = tf.variable(tf.tensor2d([[options.startValue]]));
  }
  @autocast({ enabled: false })
  exact(xs: tf.Tensor) { return tf.matMul(xs, this.weight); }
  trainingStep({ xs }: { xs: tf.Tensor }) {
    this.logDict({ exact: this.exact(xs), rounded: tf.matMul(xs, this.weight) });
    return tf.sum(this.exact(xs));
  }
}
export class Ones extends DataModule { trainDataloader() { return [{ xs: tf.ones([1, 1]) }]; } }`,
    "probe.mjs": `import { Callback } from "trencadis";
import { z } from "zod";
export class Probe extends Callback {
  static options = z.strictObject({ logAs: z.string() });
  constructor({ logAs }) { super(); this.name = logAs; }
  onTrainBatchEnd({ trainer }) { trainer.logMetrics({ [this.name]: 5 }); }
}`,
  };
  const { code, stdout, stderr } = node([BIN, "fit", "recipe.yaml", "--json"], scratch(files));
  expect(code, stderr).toBe(0);
  expect(JSON.parse(stdout)).toMatchObject({ exact: 257, rounded: 256, probe: 5 });
  expect(stderr).toContain('options {"startValue":257,"labels":{"keep_me":1}}');
});

test("a run's folder serves as --ckpt_path, and as the model of generate", async () => {
  const folder = scratch(TEXT_JOB);
  const { val_loss } = await results(folder, "fit", "recipe.yaml");
  for (const run of ["runs", "runs/version_0"]) {
    const flags = ["--ckpt_path", run, "--trainer.default_root_dir", "scored"];
    expect((await results(folder, "validate", "recipe.yaml", ...flags)).val_loss).toBe(val_loss);
    expect((await cli(folder, "generate", run, "--prompt", "a", "--max_new_tokens", "3")).stderr).toContain("3 tokens");
  }
});

test.each([
  [["train", RINGS], /The commands are: fit, validate/],
  [["fit", "rings.yaml"], /comes with one of that name: .*recipes\/rings\.yaml/],
  [["test", RINGS, "--data.test_share", "0"], /no test data.*set test_share above 0/],
  [["test", RINGS, "--ckpt_path", "best"], /ckpt_path is "best".*Name a file/],
])("a first guess such as %j is put right", async (argv, message) => {
  expect(await cli(scratch(), ...argv)).toMatchObject({ code: 2, stderr: expect.stringMatching(message) });
});
