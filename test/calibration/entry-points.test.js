import * as tf from "@tensorflow/tfjs";
import { existsSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import {
  convert,
  finishMeasurements,
  HPUAccelerator,
  HPUPrecisionPlugin,
  prepModel,
  Trainer,
  TrainingModule,
} from "trencadis";
import { expect, onTestFinished, test, vi } from "vitest";
import { cli, results } from "../cli/in-process.js";
import { scratchFolder } from "../io/scratch.js";
import { captured, fixture, freshConfig, linear, oneLayer, output, readJson, X } from "./helpers.js";

const WORKED = -0.17578125;

test("HQT's entry points follow the mode of the file in QUANT_CONFIG", async () => {
  const { config, folder } = freshConfig();
  expect(() => prepModel(oneLayer())).toThrow(/Set QUANT_CONFIG/);
  vi.stubEnv("QUANT_CONFIG", join(folder, "quant.json"));
  const outputs = [];
  for (const mode of ["NONE", "MEASURE", "QUANTIZE"]) {
    writeFileSync(process.env.QUANT_CONFIG, JSON.stringify({ ...config, mode }));
    const model = prepModel(oneLayer());
    outputs.push(output(model));
    await finishMeasurements(model);
  }
  expect(outputs).toEqual([output(oneLayer()), output(oneLayer()), WORKED]);
});

class Predictor extends TrainingModule {
  fc = linear([[0.4765625, 0.1]]);
  lm_head = linear([[1]]);
  predictStep({ xs }) {
    return this.lm_head.forward(this.fc.forward(xs));
  }
  testStep(batch) {
    this.log("y", tf.sum(this.predictStep(batch)));
  }
}

async function throughTrainer(stage, options, accelerator = "hpu") {
  const plugin = new HPUPrecisionPlugin({ precision: "fp8" });
  const model = plugin.convertModules(new Predictor(), { inference: true, ...options });
  const trainer = new Trainer({ accelerator, plugins: [plugin], logger: false, enableProgressBar: false });
  const result = await trainer[stage](model, [{ xs: tf.tensor(X) }]);
  return stage === "test" ? result.y : result[0].dataSync()[0];
}

test("a Trainer measures, saves when the run ends, and quantizes from true, an object or a path", async () => {
  captured("error");
  const fp8DataPath = scratchFolder();
  expect(await throughTrainer("test", { quant: false, fp8DataPath })).toBeCloseTo(-0.127, 2);
  expect(Object.keys(readJson(join(fp8DataPath, "inc_output/measure_hooks_maxabs.json")).Nodes)).toEqual([
    "fc",
    "lm_head",
  ]);
  const [path, text] = [
    join(fp8DataPath, "q.json"),
    '{ "blocklist": { "names": ["head"] }, "dump_stats_path": "elsewhere" }',
  ];
  writeFileSync(path, text);
  for (const quant of [true, JSON.parse(text), path])
    expect(await throughTrainer("predict", { quant, fp8DataPath })).toBe(WORKED);
  expect(readFileSync(path, "utf8")).toBe(text);
  const gaudi3 = new HPUAccelerator({ generation: "gaudi3" });
  await expect(throughTrainer("test", { fp8DataPath }, gaudi3)).rejects.toThrow(/240.*448.*device: "gaudi3"/);
  expect(await throughTrainer("test", { fp8DataPath, device: "gaudi3" }, gaudi3)).toBe(WORKED);
  await expect(throughTrainer("test", {})).rejects.toThrow(/no measurements at .*hqt_output/);
  await expect(throughTrainer("test", { quant: 3, fp8DataPath })).rejects.toThrow(/false to measure/);
});

test("a Trainer measures with no folder given, stops when told, and will not run another model", async () => {
  captured("error");
  const home = process.cwd();
  process.chdir(scratchFolder());
  onTestFinished(() => process.chdir(home));
  const [model, plugin] = [new Predictor(), new HPUPrecisionPlugin({ precision: "fp8" })];
  const trainer = new Trainer({ accelerator: "hpu", plugins: [plugin], logger: false, enableProgressBar: false });
  const predict = async (subject) => (await trainer.predict(subject, [{ xs: tf.tensor(X) }]))[0].dataSync()[0];
  plugin.convertModules(model, { inference: true, quant: false });
  await expect(predict(new Predictor())).rejects.toThrow(/inference of another model/);
  await predict(model);
  plugin.restoreModules();
  expect(Object.hasOwn(model.fc, "forward")).toBe(false);
  plugin.convertModules(model, { inference: true, quant: true });
  expect(await predict(model)).toBe(WORKED);
});

test("a Trainer uses QUANT_CONFIG for inference, and otherwise says that it does not", async () => {
  const [warnings] = [captured("warn"), captured("error")];
  const path = join(scratchFolder(), "q.json");
  writeFileSync(path, '{ "scale_method": "unit_scale", "allowlist": { "names": ["fc"] } }');
  vi.stubEnv("QUANT_CONFIG", path);
  expect(await throughTrainer("predict", {})).toBe(1.25 * 0.46875 - 7.5 * 0.1015625);
  expect(warnings).toEqual([]);
  await new Trainer({ logger: false, enableProgressBar: false }).predict(new Predictor(), [{ xs: tf.tensor(X) }]);
  expect(warnings).toEqual([expect.stringMatching(/QUANT_CONFIG is set, but this run neither/)]);
});

test("nothing is logged unless a variable asks, and the log rotates", () => {
  const home = scratchFolder();
  vi.stubEnv("HOME", home);
  const run = () => convert(oneLayer(), { scale_method: "unit_scale" });
  const printed = captured("error");
  run();
  expect(printed).toEqual([]);
  vi.stubEnv("QUANT_VERBOSE", "1");
  vi.stubEnv("PRINT_TIME", "0");
  run();
  expect(printed).toContain("[DEBUG] Patched modules: fc");
  expect(readdirSync(home)).toEqual([]);
  for (const [name, value] of Object.entries({
    LOG_LEVEL_INC: "2",
    LOG_LEVEL_ALL: "6",
    INC_LOG_FILE_SIZE: "40",
    INC_LOG_FILE_AMOUNT: "2",
    ID: "3",
  })) {
    vi.stubEnv(name, value);
  }
  for (let i = 0; i < 5; i++) run();
  const folder = join(home, ".habana_logs", "3");
  expect(readdirSync(folder)).toEqual(["inc_log.txt", "inc_log.txt.1", "inc_log.txt.2"]);
  expect(readFileSync(join(folder, "inc_log.txt"), "utf8")).toBe("[INFO] Total patched modules: 1\n");
  vi.stubEnv("LOG_LEVEL_INC", "7");
  expect(run).toThrow(/LOG_LEVEL_INC is "7"/);
});

function withText() {
  const folder = scratchFolder();
  const words = "the whale surfaced and boats gave chase over a grey sea".split(" ");
  writeFileSync(
    join(folder, "book.txt"),
    Array.from({ length: 500 }, (_, i) => words[(i * i + (i >> 3)) % 11]).join(" "),
  );
  return folder;
}

const on = (model) => [fixture(`pretrained/${model}`), "--text", "book.txt", "--seq_len", "16"];

test("measure and unify lead to eval and generate with --quant, which refuse another model's files", async () => {
  const folder = withText();
  writeFileSync(join(folder, "q.json"), '{ "dump_stats_path": "merged/measure" }');
  const short = [...on("llama"), "--max_tokens", "64"];
  expect((await cli(folder, "eval", ...short, "--quant", "q.json")).stderr).toMatch(/no measurements at merged/);
  vi.stubEnv("WORLD_SIZE", "2");
  let plain;
  for (const rank of ["0", "1"]) {
    vi.stubEnv("LOCAL_RANK", rank);
    plain = await results(folder, "measure", ...short);
  }
  vi.unstubAllEnvs();
  await results(folder, "unify", "-g", "01", "-m", "hqt_output", "-o", "merged");
  const { perplexity } = await results(folder, "eval", ...short, "--quant", "q.json");
  expect(perplexity).not.toBe(plain.perplexity);
  expect(Math.abs(perplexity / plain.perplexity - 1)).toBeLessThan(0.1);
  const generate = [
    "generate",
    fixture("pretrained/llama"),
    "--prompt",
    "the",
    "--max_new_tokens",
    "3",
    "--temperature",
    "0",
  ];
  expect((await results(folder, ...generate, "--quant", "q.json")).new_tokens).toBe(3);
  const other = await cli(folder, "eval", ...on("mistral"), "--quant", "q.json");
  expect([other.code, other.stderr]).toEqual([2, expect.stringMatching(/measured on another model/)]);
});

test("QUANT_CONFIG acts as --quant, which wins over it", async () => {
  const folder = withText();
  writeFileSync(join(folder, "coarse.json"), '{ "scale_method": "unit_scale", "fp8_config": "E5M2" }');
  writeFileSync(join(folder, "fine.json"), '{ "scale_method": "unit_scale" }');
  const score = async (...flags) =>
    (await results(folder, "eval", ...on("llama"), "--max_tokens", "32", ...flags)).loss;
  const [plain, coarse, fine] = [
    await score(),
    await score("--quant", "coarse.json"),
    await score("--quant", "fine.json"),
  ];
  expect(new Set([plain, coarse, fine]).size).toBe(3);
  vi.stubEnv("QUANT_CONFIG", "coarse.json");
  expect([await score(), await score("--quant", "fine.json")]).toEqual([coarse, fine]);
  vi.stubEnv("QUANT_CONFIG", "absent.json");
  const { code, stderr } = await cli(folder, "generate", fixture("pretrained/llama"), "--prompt", "the");
  expect([code, stderr]).toEqual([2, expect.stringMatching(/absent.json, which QUANT_CONFIG names/)]);
  vi.stubEnv("QUANT_CONFIG", "");
  expect(await score()).toBe(plain);
});

test("tune leaves sensitive layers alone to meet its budget, and eval runs what it wrote", async () => {
  const folder = withText();
  const tune = (budget) =>
    results(folder, "tune", ...on("llama"), "--search_tokens", "128", "--check_tokens", "128", "--max_loss", budget);
  const loose = await tune("50%");
  expect(loose.quantized_bytes).toBe(loose.total_bytes);
  const tight = await tune("0.002");
  expect(tight.perplexity / tight.baseline_perplexity).toBeLessThanOrEqual(1.002);
  expect(tight.layers[0].quantized).toBe(false);
  const chosen = tight.layers.filter((layer) => layer.quantized).map(({ name }) => name);
  await results(folder, "eval", ...on("llama"), "--max_tokens", "32", "--quant", "tuned.json");
  const { Nodes } = readJson(join(folder, `tuned_stats/measure_hooks_maxabs_${tight.scale_method.toUpperCase()}.json`));
  expect(Object.keys(Nodes).sort()).toEqual(chosen.sort());
});

test("tune refuses an unclear budget, too little text and another's file", async () => {
  const folder = withText();
  const failure = async (...flags) => (await cli(folder, "tune", ...on("llama"), ...flags)).stderr;
  expect(await failure("--max_loss", "1")).toMatch(/such as 1%/);
  expect(await failure("--max_tokens", "40")).toMatch(/needs three windows of 16/);
  expect(existsSync(join(folder, "tuned.json"))).toBe(false);
  writeFileSync(join(folder, "tuned.json"), "{}");
  expect(await failure()).toMatch(/tune did not write it/);
});
