import * as fs from "node:fs";
import { join } from "node:path";
import * as tf from "@tensorflow/tfjs";
import { AutoModel, CausalLM, PretrainedTokenizer } from "trencadis";
import { afterEach, beforeEach, expect, test, vi } from "vitest";
import { parse } from "yaml";
import { scratch } from "../cli/folders.js";
import { cli, printedConfig, results, TEXT_JOB } from "../cli/in-process.js";
import { fixture } from "../models/folders.js";
import { runNode } from "../distributed/ranks.js";
import { environmentFor, MockHub } from "./mock-hub.js";
import { copy } from "../../scripts/copy.js";

const NAME = "acme/llama";
const FOLDER = fixture("llama");
const FILES = Object.fromEntries(fs.readdirSync(FOLDER).map((file) => [file, fs.readFileSync(join(FOLDER, file))]));
const RECIPE = `trainer: { max_steps: 1, enable_progress_bar: false }
model: { class_path: CausalLM, init_args: { pretrained: ${NAME} } }
data: { class_path: TextData, init_args: { path: book.txt, seq_len: 8, batch_size: 2 } }`;

let hub, commit, folder;

beforeEach(async () => {
  hub = await MockHub.start();
  commit = hub.publish(NAME, FILES);
  folder = scratch({ "recipe.yaml": RECIPE, "book.txt": TEXT_JOB["book.txt"] });
  const environment = { ...environmentFor(hub, join(folder, "home")), HF_HUB_DISABLE_PROGRESS_BARS: "1" };
  for (const [name, value] of Object.entries(environment)) vi.stubEnv(name, value);
});

afterEach(async () => {
  vi.unstubAllEnvs();
  await hub.close();
});

test("in code, a name gives what its folder gives", async () => {
  const [named, local] = [await AutoModel.fromPretrained(NAME), await AutoModel.fromPretrained(FOLDER)];
  const inputIds = tf.tensor2d([[1, 2, 3]], [1, 3], "int32");
  expect(named.forward({ inputIds }).arraySync()).toEqual(local.forward({ inputIds }).arraySync());
  expect(named.revision).toBe(commit);
  const ids = new PretrainedTokenizer({ path: FOLDER }).encode("Call me");
  expect(new PretrainedTokenizer({ path: NAME }).encode("Call me")).toEqual(ids);
  expect(new CausalLM({ pretrained: NAME }).tokenizer.encode("Call me")).toEqual(ids);
});

test("a tokenizer's constructor downloads no weights", async () => {
  const script = `import("trencadis").then((it) => console.log(new it.PretrainedTokenizer({ path: "${NAME}" }).vocabSize))`;
  const { stdout, stderr } = await runNode(["-e", script]);
  expect(Number(stdout), stderr).toBe(new PretrainedTokenizer({ path: FOLDER }).vocabSize);
  expect(hub.downloads.filter((file) => file.includes("safetensors"))).toEqual([]);
});

test("commands take a name and a revision, and report the commit", async () => {
  expect(await results(folder, "plan", NAME, "--devices", "2")).toMatchObject({ revision: commit });
  expect(hub.downloads).toEqual(["config.json"]);
  const tagged = hub.publish(NAME, { ...FILES, "README.md": "new" }, { branch: "v2" });
  const generate = (...words) => results(folder, "generate", ...words, "--prompt", "Call", "--max_new_tokens", "4");
  const { text } = await generate(FOLDER);
  expect(await generate(NAME, "--revision", "v2")).toMatchObject({ text, revision: tagged });
});

test("a run records its commit, and its config.yaml keeps to it when the branch moves", async () => {
  expect((await printedConfig(folder, "recipe.yaml")).model.init_args.pretrained).toBe(NAME);
  expect(hub.requests).toEqual([]);
  const { log_dir: run, checkpoint } = await results(folder, "fit", "recipe.yaml");
  const recorded = parse(fs.readFileSync(join(run, "config.yaml"), "utf8"));
  expect(recorded.model.init_args).toMatchObject({ pretrained: NAME, revision: commit });
  expect(fs.readFileSync(checkpoint, "latin1")).toContain(commit);

  hub.publish(NAME, { "config.json": "{}" });
  hub.requests = [];
  await results(folder, "validate", join(run, "config.yaml"), "--ckpt_path", checkpoint);
  expect(hub.requests).toEqual([]);
});

test("in a recipe, a folder beside it wins, and a wrong name is reported with its line", async () => {
  copy(FOLDER, join(folder, NAME));
  const config = await printedConfig(scratch(), join(folder, "recipe.yaml"));
  expect(config.model.init_args.pretrained).toBe(join(folder, NAME));
  fs.writeFileSync(join(folder, "recipe.yaml"), RECIPE.replace(NAME, "acme/lama"));
  const { code, stderr } = await cli(folder, "fit", "recipe.yaml");
  expect([code, stderr]).toEqual([
    2,
    expect.stringMatching(/recipe.yaml:2: model.*pretrained: There is no folder acme/),
  ]);
});
