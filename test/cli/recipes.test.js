import { existsSync } from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { resolveRecipe } from "../../src/cli/recipe/recipe.js";
import { scratch, writeFiles } from "./folders.js";
import { cli, printedConfig, TEXT_JOB, TEXT_RECIPE } from "./in-process.js";

const seeded = { seed: 1, numRuns: 60 };
const withTrainer = (lines) => TEXT_RECIPE.replace("trainer:\n", `trainer:\n  ${lines}\n`);
const configOf = (recipe, ...flags) => printedConfig(scratch({ "recipe.yaml": recipe }), "recipe.yaml", ...flags);

describe("numbers and precedence", () => {
  test("exponents without a point are numbers, in a recipe and on the command line", async () => {
    expect((await configOf(TEXT_RECIPE)).optimizer.init_args.lr).toBe(0.001);
    expect((await configOf(TEXT_RECIPE, "--optimizer.init_args.lr", "1e-5")).optimizer.init_args.lr).toBe(0.00001);
  });

  test("the command line beats recipes wherever it stands, later recipes beat earlier ones, and those beat defaults", async () => {
    const folder = scratch({
      ...TEXT_JOB,
      "more.yaml": "trainer: { maxSteps: 5, min_steps: 3 }\ndata: { seq_len: 4 }",
    });
    const { trainer, data } = await printedConfig(
      folder,
      "--trainer.min-steps=4",
      "-c",
      "recipe.yaml",
      "--config=more.yaml",
    );
    expect(trainer).toMatchObject({ max_steps: 5, min_steps: 4, enable_progress_bar: false, min_epochs: 0 });
    expect(data.init_args).toMatchObject({ seq_len: 4, batch_size: 2 });
  });

  test("appending a callback keeps those already listed, and later flags reach the new one", async () => {
    const flags = [
      "--trainer.callbacks+=EarlyStopping",
      "--trainer.callbacks.monitor=val_loss",
      "--trainer.callbacks.patience",
      "9",
    ];
    const { trainer } = await configOf(withTrainer("callbacks: [DeviceStatsMonitor]"), ...flags);
    expect(trainer.callbacks).toMatchObject([
      { class_path: "DeviceStatsMonitor" },
      { class_path: "EarlyStopping", init_args: { patience: 9 } },
    ]);
  });

  test("a changed class keeps the arguments that it shares, and names those that it drops", async () => {
    const folder = scratch({ "recipe.yaml": `${TEXT_RECIPE}    eps: 1e-6\n` });
    const { stdout, stderr } = await cli(
      folder,
      "fit",
      "recipe.yaml",
      "--optimizer",
      "SGD",
      "--print-config",
      "--json",
    );
    expect(JSON.parse(stdout).optimizer).toMatchObject({ class_path: "SGD", init_args: { lr: 0.001 } });
    expect(stderr).toContain("recipe.yaml:19: optimizer.init_args.eps is dropped");
  });

  test("values are read as Lightning users write them", async () => {
    const lines = [
      "limit_train_batches: 1.0",
      "limit_val_batches: 1",
      "max_epochs: 10_000",
      "logger: no",
      "max_time: null",
    ];
    const { trainer } = await configOf(withTrainer(lines.join("\n  ")));
    expect(trainer).toMatchObject({
      limit_train_batches: "100%",
      limit_val_batches: 1,
      max_epochs: 10000,
      logger: false,
    });
    expect(trainer).not.toHaveProperty("max_time");
  });

  test("a text option keeps whatever was typed, also through the printed recipe", async () => {
    const folder = scratch(TEXT_JOB);
    const tricky = fc.constantFrom(
      "007",
      "1e3",
      "true",
      "no",
      "null",
      "a: b",
      "# c",
      "[sic]",
      "[open",
      "{x}",
      "*a",
      "~",
      "-5",
    );
    const property = fc.asyncProperty(fc.oneof(tricky, fc.string({ minLength: 1 })), async (text) => {
      const config = await printedConfig(folder, "recipe.yaml", `--model.sample_prompt=${text}`);
      expect(config.model.init_args.sample_prompt).toBe(text === "null" || text === "~" ? undefined : text);
    });
    await fc.assert(property, seeded);
  });

  test("anchors and merge keys work", async () => {
    const callbacks = "callbacks:\n  - { class_path: EarlyStopping, init_args: &stop { monitor: a, patience: 4 } }";
    const { trainer } = await configOf(
      withTrainer(`${callbacks}\n  - { class_path: EarlyStopping, init_args: { <<: *stop, monitor: b } }`),
    );
    expect(trainer.callbacks[1].init_args).toMatchObject({ monitor: "b", patience: 4 });
  });
});

test("paths in a recipe start at the recipe, and paths on the command line at the working directory", async () => {
  const folder = scratch({ "jobs/recipe.yaml": TEXT_RECIPE });
  const { data, trainer } = await printedConfig(folder, "jobs/recipe.yaml");
  expect([data.init_args.path, trainer.default_root_dir]).toEqual([
    join(folder, "jobs/book.txt"),
    join(folder, "runs"),
  ]);
  const overridden = await printedConfig(folder, "jobs/recipe.yaml", "--data.path", "other.txt");
  expect(overridden.data.init_args.path).toBe(join(folder, "other.txt"));
});

test.each([
  ["a byte-order mark", `\uFEFF${TEXT_RECIPE}`],
  ["CRLF", TEXT_RECIPE.replaceAll("\n", "\r\n")],
  ["UTF-16", Buffer.from(`\uFEFF${TEXT_RECIPE}`, "utf16le")],
  ["no-break spaces", TEXT_RECIPE.replaceAll("\n  ", "\n\u00a0\u00a0").replace(/^(\s*\w+:) /gm, "$1\u00a0")],
  ["quoted numbers", `version: "1"\n${TEXT_RECIPE.replace("1e-3", '"1e-3"')}`],
  ["camelCase", TEXT_RECIPE.replace(/_([a-z])/g, (_, letter) => letter.toUpperCase())],
])("a recipe with %s reads like a clean one", async (_, content) => {
  const folder = scratch({ ...TEXT_JOB, "saved.yaml": content });
  expect(await printedConfig(folder, "saved.yaml")).toEqual(await printedConfig(folder, "recipe.yaml"));
});

describe("a mistake ends in one line, exit code 2 and no run folder", () => {
  const edit = (from, to) => ({ "recipe.yaml": TEXT_RECIPE.replace(from, to) });
  const trainer = (lines) => ({ "recipe.yaml": withTrainer(lines) });
  const aliasBomb = [..."abcdefghi"].map(
    (name, i, names) => `${name}: &${name} [${Array(9).fill(i ? `*${names[i - 1]}` : 1)}]`,
  );

  test.each([
    ["missing text", edit("book.txt", "gone.txt"), [], /gone\.txt/],
    ["empty text", { "book.txt": "" }, [], /book\.txt is empty/],
    ["short text", { "book.txt": "abc" }, [], /too short.*seq_len 8/],
    [
      "unknown key",
      edit("max_steps", "max_step"),
      [],
      /recipe\.yaml:3: trainer\.max_step: unknown key\. Did you mean "max_steps"\?/,
    ],
    ["unknown section", edit("optimizer", "optimiser"), [], /:15: optimiser: unknown key\. Did you mean "optimizer"/],
    ["unknown argument", edit("seq_len", "seq_length"), [], /:13: data\.init_args\.seq_length: .*"seq_len"/],
    [
      "unknown config key",
      edit("hidden_size", "hiden_size"),
      [],
      /:8: model\.init_args\.config\.hiden_size: .*"hidden_size"/,
    ],
    ["unknown precision", trainer("precision: fp9"), [], /:3: trainer\.precision: "fp9" is not valid.*fp8/],
    ["unknown accelerator", trainer("accelerator: hpuu"), [], /:3: trainer\.accelerator: .*"hpu"/],
    ["unknown class", edit("AdamW", "AdamWW"), [], /:16: optimizer\.class_path: .*"AdamW"/],
    ["unknown callback", trainer("callbacks: [EarlyStoping]"), [], /:3: trainer\.callbacks\.0.*"EarlyStopping"/],
    ["class in the wrong place", edit("AdamW", "TextData"), [], /:16: optimizer: TextData cannot be used here.*AdamW/],
    [
      "non-number in a recipe",
      edit("1e-3", "fast"),
      [],
      /:18: optimizer\.init_args\.lr: "fast" is not valid: expected a number/,
    ],
    ["non-number in a flag", {}, ["--optimizer.lr", "1e-"], /command line: optimizer\.init_args\.lr: "1e-"/],
    ["fraction for a count", {}, ["--trainer.max_steps", "1.5"], /max_steps: 1\.5 .*whole number/],
    ["missing argument", {}, ["--lr_scheduler", "StepLR"], /lr_scheduler\.init_args\.step_size: this key is required/],
    ["missing section", edit(/data:[^]*/, ""), [], /recipe\.yaml:1: data: this key is required/],
    ["missing checkpoint", {}, ["--ckpt_path", "gone.safetensors"], /gone\.safetensors/],
    ["one key in two spellings", trainer("maxSteps: 4"), [], /:4: max_steps: already set at recipe\.yaml:3/],
    ["broken YAML", edit("  max_steps", "\tmax_steps"), [], /recipe\.yaml:3: not valid YAML/],
    ["a Python tag", edit("1e-3", "!!python/name:os.system"), [], /:18: not valid YAML.*tag/],
    ["a newer format", edit("seed_everything: 7", "version: 2"), [], /:1: version: .*version 1, not 2/],
    ["a missing recipe", {}, ["other.yaml"], /other\.yaml does not exist/],
    ["a flag without a value", {}, ["--trainer.max_steps"], /needs a value/],
    ["a key outside its section", {}, ["--max_steps=3"], /Did you mean "trainer\.max_steps"/],
    [
      "an empty recipe",
      { "recipe.yaml": "" },
      ["--trainer.max_steps=3"],
      /recipe\.yaml:1: model: this key is required/,
    ],
    ["a misspelt flag", {}, ["--print_confg"], /Did you mean --print_config/],
    ["a huge file", { "recipe.yaml": "#".repeat(300_000) }, [], /at most 262144/],
    ["deep brackets", { "recipe.yaml": `a: ${"[".repeat(100_000)}` }, [], /more than 32 levels/],
    ["deep blocks", { "recipe.yaml": `${"- ".repeat(100_000)}a` }, [], /more than 32 levels/],
    ["multiplying aliases", { "recipe.yaml": aliasBomb.join("\n") }, [], /at most 100 aliases/],
    ["a circular alias", { "recipe.yaml": "a: &a [*a]" }, [], /more than 32 levels/],
    [
      "a class file that throws",
      { ...edit("CausalLM", "./a.ts#Net"), "a.ts": "export class Net {}\nnothing();" },
      [],
      /a\.ts:2 failed to load: nothing/,
    ],
    ["a missing class file", edit("CausalLM", "./gone.ts#Net"), [], /:6: model\.class_path: .*gone\.ts does not exist/],
    [
      "a missing export",
      { ...edit("CausalLM", "./a.ts#Nett"), "a.ts": "export class Net {}" },
      [],
      /no class "Nett".*"Net"/,
    ],
    [
      "a model that is no module",
      { ...edit("CausalLM", "./a.ts#Net"), "a.ts": "export class Net {}" },
      [],
      /extends TrainingModule/,
    ],
  ])("%s", async (_, files, flags, message) => {
    const folder = scratch({ ...TEXT_JOB, ...files });
    const { code, stdout, stderr } = await cli(folder, "fit", "recipe.yaml", ...flags);
    const lines = stderr.split("\n").filter((line) => line !== "" && !line.startsWith("Trencadis"));
    expect(lines).toEqual([expect.stringMatching(message)]);
    expect([code, stdout, existsSync(join(folder, "runs"))]).toEqual([2, "", false]);
  });
});

test("a damaged recipe is either read or refused as the user's mistake", async () => {
  const folder = scratch();
  const pieces = fc.constantFrom(
    "",
    " ",
    "\n",
    "- ",
    ": ",
    "[",
    "{",
    "}",
    "&a ",
    "*a",
    "+",
    "#",
    "null",
    "? ",
    "<<: ",
    '"',
  );
  const damage = fc.array(fc.tuple(fc.nat(TEXT_RECIPE.length), fc.nat(12), pieces), { minLength: 1, maxLength: 3 });
  const property = fc.asyncProperty(damage, async (edits) => {
    const text = edits.reduce((all, [at, cut, piece]) => all.slice(0, at) + piece + all.slice(at + cut), TEXT_RECIPE);
    writeFiles(folder, { "recipe.yaml": text });
    const outcome = await resolveRecipe([{ path: join(folder, "recipe.yaml") }]).catch((error) => error);
    if (outcome instanceof Error) expect(outcome.name, outcome.stack).toBe("UsageError");
    else expect(outcome.model.classPath).toBe("CausalLM");
  });
  await fc.assert(property, { ...seeded, numRuns: 400 });
});
