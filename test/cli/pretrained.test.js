import { join } from "node:path";
import { CausalLM, convert, loadSafetensors, memoryStats, resetPeakMemoryStats, storageOf } from "trencadis";
import { expect, test } from "vitest";
import { loadModel } from "../../src/cli/model-command.js";
import { EXPECTED, fixture, readJson } from "../models/folders.js";
import { valuesOf } from "../nn/helpers.js";
import { scratch, writeFiles } from "./folders.js";
import { cli, results, TEXT_JOB } from "./in-process.js";

const MODEL = fixture("mistral");

test("generate streams the text that --json reports, with or without the chat template", async () => {
  const [folder, model] = [scratch(), await CausalLM.fromPretrained(MODEL)];
  const flags = ["generate", MODEL, "--max-new-tokens", "6", "--ignore_eos", "--prompt"];
  const options = { maxNewTokens: 6, ignoreEos: true };
  const text = model.generate("The whale", options);
  expect(await results(folder, ...flags, "The whale")).toMatchObject({ text, new_tokens: 6, finish_reason: "length" });
  expect((await cli(folder, ...flags, "The whale")).stdout).toBe(`${text}\n`);
  const [system, user] = EXPECTED.chat.map(({ content }) => content);
  const ids = model.tokenizer.encode(EXPECTED.families.mistral.chat);
  const chat = await results(folder, ...flags, user, "--system", system);
  expect(chat).toMatchObject({ prompt_tokens: ids.length, text: model.generate(EXPECTED.chat, options) });
});

test("eval gives transformers' perplexity, also for a text saved on Windows", async () => {
  const windows = Buffer.from(`\uFEFF${EXPECTED.text.replaceAll("\n", "\r\n")}`, "utf16le");
  const folder = scratch({ "clean.txt": EXPECTED.text, "windows.txt": windows });
  const score = (text, ...flags) => results(folder, "eval", MODEL, "--text", text, "--seq_len", "32", ...flags);
  const clean = await score("clean.txt");
  expect(clean.perplexity / EXPECTED.families.mistral.perplexity).toBeCloseTo(1, 4);
  expect(await score("windows.txt")).toEqual(clean);
  expect((await score("clean.txt", "--max_tokens", "10")).tokens).toBe(9);
  for (const precision of ["bf16", "16", "fp8"]) {
    const { loss } = await score("clean.txt", "--precision", precision);
    expect(loss).not.toBe(clean.loss);
    expect(loss / clean.loss).toBeCloseTo(1, 1);
  }
});

test("--precision fp8 stores projections in FP8 by row, and the head in bf16", async () => {
  const state = (await loadModel(MODEL, { precision: "fp8" })).model.stateDict();
  for (const [name, tensor] of Object.entries(state)) {
    if (name.endsWith("_scale")) expect(tensor.size).toBe(state[name.replace("_scale", "")].shape[0]);
    else expect(storageOf(tensor), name).toBe(name.includes("_proj") ? "float8_e4m3" : "bfloat16");
  }
});

test("--quant gives the model that convert gives, without ever holding all the unquantized weights", async () => {
  const folder = scratch({ "book.txt": EXPECTED.text });
  const shared = { dump_stats_path: join(folder, "stats/run"), blocklist: { names: ["0.mlp.up_proj"] } };
  writeFiles(folder, { "measure.json": { ...shared, mode: "MEASURE" }, "quant.json": { ...shared, mode: "QUANTIZE" } });
  await results(folder, "measure", MODEL, "--text", "book.txt", "--quant", "measure.json");
  const quant = join(folder, "quant.json");
  const measured = async (load) => {
    const before = memoryStats().InUse;
    resetPeakMemoryStats();
    const model = await load();
    return { model, size: memoryStats().InUse - before, peak: memoryStats().MaxInUse - before };
  };
  const lean = await measured(async () => (await loadModel(MODEL, { quant })).model);
  const whole = await measured(async () => convert(await CausalLM.fromPretrained(MODEL, { dtype: "bfloat16" }), quant));
  expect(Object.entries(valuesOf(lean.model.stateDict()))).toEqual(Object.entries(valuesOf(whole.model.stateDict())));
  expect(lean.size).toBe(whole.size);
  expect(lean.peak).toBeLessThan(whole.peak);
  const flags = ["--prompt", "The", "--max_new_tokens", "40", "--ignore_eos", "--quant", quant];
  expect((await results(folder, "generate", MODEL, ...flags)).new_tokens).toBe(40);
});

test("a fine-tuned run is exported with its trained weights and its tokenizer", async () => {
  const recipe = TEXT_JOB["recipe.yaml"].replace(/config: .*/, `pretrained: ${JSON.stringify(MODEL)}`);
  const folder = scratch({ ...TEXT_JOB, "recipe.yaml": recipe });
  const { checkpoint, log_dir: run } = await results(folder, "fit", "recipe.yaml");
  await results(folder, "export", run, "--output", "tuned");
  const [tuned, base] = await Promise.all([join(folder, "tuned"), MODEL].map((path) => CausalLM.fromPretrained(path)));
  expect(valuesOf(loadSafetensors(checkpoint).tensors)).toMatchObject(valuesOf(tuned.stateDict()));
  expect(valuesOf(tuned.stateDict())).not.toEqual(valuesOf(base.stateDict()));
  expect(readJson(folder, "tuned/tokenizer.json")).toEqual(readJson(MODEL, "tokenizer.json"));
  expect((await cli(folder, "export", checkpoint, "--output", "tuned")).stderr).toContain("--overwrite");
  await results(folder, "export", checkpoint, "--output", "tuned", "--overwrite", "--dtype", "bfloat16");
  expect(readJson(folder, "tuned/config.json").dtype).toBe("bfloat16");
});

test("a model trained on bytes is exported with a tokenizer that gives those bytes", async () => {
  const folder = scratch(TEXT_JOB);
  const { log_dir: run } = await results(folder, "fit", "recipe.yaml");
  await results(folder, "export", join(run, ".."), "--output", "bytes");
  const text = "A whale\t\n\0\x7f\xa0\xad ÿ 鯨 🐋";
  expect((await CausalLM.fromPretrained(join(folder, "bytes"))).tokenizer.encode(text)).toEqual([...Buffer.from(text)]);
});

test.each([
  [["generate", MODEL], "--prompt"],
  [["generate", "org/model", "--prompt", "a"], "HF_HUB_OFFLINE forbids downloads"],
  [["generate", MODEL, "--prompt", "a", "--top_p", "0,9"], '--top_p is "0,9"'],
  [["generate", MODEL, "--prompt", "a", "--precision", "int4"], '--precision is "int4"'],
  [["generate", MODEL, "--prompt", "a", "--device", "gaudi2"], "--device changes nothing"],
  [["eval", MODEL, "--text", "none.txt"], "none.txt"],
  [["eval", MODEL, "--text", "empty.txt"], "empty.txt is empty"],
  [["export", ".", "--output", "out"], "no checkpoints/last.safetensors"],
])("%j is refused with the cause", async (argv, cause) => {
  const { code, stderr } = await cli(scratch({ "empty.txt": "\n" }), ...argv);
  expect([code, stderr]).toEqual([2, expect.stringContaining(cause)]);
});
