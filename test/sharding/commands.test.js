import { mkdtempSync, readFileSync, rmSync, statSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import * as tf from "@tensorflow/tfjs";
import { CausalLM, MLPClassifier, optim, TensorParallelStrategy, Trainer } from "trencadis";
import { afterAll, beforeAll, expect, test, vi } from "vitest";
import { main } from "../../src/cli/main.js";
import { runOnRanks } from "../distributed/ranks.js";

const pretrained = fileURLToPath(new URL("../fixtures/pretrained/qwen2", import.meta.url));
const folder = mkdtempSync(join(tmpdir(), "trencadis-split-"));
afterAll(() => rmSync(folder, { recursive: true }));

function write(name, content) {
  writeFileSync(join(folder, name), typeof content === "string" ? content : JSON.stringify(content));
  return join(folder, name);
}

const text = write("text.txt", "Call me Ishmael. Some years ago, never mind how long precisely. ".repeat(6));
const recipe = write("recipe.json", {
  seed_everything: 1,
  trainer: { max_steps: 2, gradient_clip_val: 0.5, enable_progress_bar: false },
  model: { class_path: "CausalLM", init_args: { pretrained } },
  data: { class_path: "TextData", init_args: { path: text, seq_len: 8, batch_size: 2 } },
  optimizer: { class_path: "AdamW", init_args: { lr: 0.01, eps: 1e-5 } },
});
const checkpoint = (name) => join(folder, name, "version_0/checkpoints/last.safetensors");
const quant = (mode) => ["--quant", write(`${mode}.json`, { mode, dump_stats_path: join(folder, "stats/m") })];

function commandsFor(name, split, splitTrainer) {
  const score = [pretrained, "--text", text, "--seq_len", "32", ...split];
  const generate = ["generate", pretrained, "--prompt", "Call me", "--max_new_tokens", "12", ...split];
  const fit = ["fit", recipe, "--trainer.default_root_dir", join(folder, name), ...splitTrainer];
  return {
    eval: ["eval", ...score],
    fp8Weights: ["eval", ...score, "--precision", "fp8"],
    measure: ["measure", ...score, ...quant("MEASURE")],
    quantized: ["eval", ...score, ...quant("QUANTIZE")],
    greedy: [...generate, "--temperature", "0"],
    sampled: [...generate, "--temperature", "3"],
    fit,
    resumed: [...fit, "--trainer.max_steps", "4", "--ckpt_path", checkpoint(name)],
  };
}

const one = {};
let ranks;
beforeAll(async () => {
  const printed = vi.spyOn(process.stdout, "write").mockReturnValue(true);
  vi.spyOn(console, "error").mockReturnValue();
  for (const [name, words] of Object.entries(commandsFor("one", [], []))) {
    expect(await main([...words, "--json"]), name).toBe(0);
    one[name] = JSON.parse(printed.mock.lastCall[0]);
  }
  vi.restoreAllMocks();
  const commands = commandsFor(
    "two",
    ["--devices", "2"],
    ["--trainer.devices=2", "--trainer.strategy=tensor_parallel"],
  );
  const input = { commands, pretrained, folder };
  ranks = await runOnRanks(new URL("commands-job.js", import.meta.url), { ranks: 2, input });
}, 180_000);

test("eval and generate give one process's results, and the ranks sample the same tokens", () => {
  expect(ranks[0].eval.loss).toBeCloseTo(one.eval.loss, 4);
  expect(ranks[0].greedy.token_ids).toEqual(one.greedy.token_ids);
  expect(ranks[1].sampled.token_ids).toEqual(ranks[0].sampled.token_ids);
});

test("each rank measures its own slices, whose maxima are the whole model's", () => {
  const [whole, ...parts] = ["", "_0_2", "_1_2"].map(
    (suffix) => JSON.parse(readFileSync(join(folder, `stats/m_hooks_maxabs${suffix}.json`), "utf8")).Nodes,
  );
  const amaxes = (read) => parts.map((nodes) => read(nodes["model.layers.0.mlp.down_proj"]));
  expect(Object.keys(parts[0])).toEqual(Object.keys(whole));
  for (const read of [({ params }) => params.weight[0][0], ({ inputs }) => inputs[0][0][0]]) {
    expect(new Set(amaxes(read)).size).toBe(2);
    expect(Math.max(...amaxes(read)) / read(whole["model.layers.0.mlp.down_proj"])).toBeCloseTo(1, 1);
  }
});

test.each(["fp8Weights", "quantized"])("%s inference stays near one process's", (name) => {
  expect(ranks[0][name].loss).not.toBe(ranks[0].measure.loss);
  expect(Math.abs(ranks[0][name].loss / one[name].loss - 1)).toBeLessThan(0.002);
});

test("a recipe fine-tunes and resumes as on one process", () => {
  for (const name of ["fit", "resumed"]) expect(ranks[0][name].train_loss).toBeCloseTo(one[name].train_loss, 4);
});

test("each rank reads only its half of a folder and of a checkpoint", () => {
  const folderBytes = statSync(join(pretrained, "model.safetensors")).size;
  for (const { eval: evaluated, fit, resumed } of ranks) {
    expect(evaluated.bytesRead).toBeGreaterThan(0.3 * folderBytes);
    expect(evaluated.bytesRead).toBeLessThan(0.6 * folderBytes);
    expect(fit.bytesRead).toBe(evaluated.bytesRead);
    expect(resumed.bytesRead - fit.bytesRead).toBeLessThan(0.6 * statSync(checkpoint("two")).size);
  }
});

test("savePretrained writes the whole model", async () => {
  const values = async (path) =>
    Object.entries((await CausalLM.fromPretrained(path)).stateDict()).map(([name, weight]) => [
      name,
      weight.arraySync(),
    ]);
  expect(await values(join(folder, "saved"))).toEqual(await values(pretrained));
});

test("FP8 training learns, with the same scales on both ranks", () => {
  const [{ losses, scales }, other] = ranks.map(({ fp8Training }) => fp8Training);
  expect(losses.at(-1)).toBeLessThan(0.9 * losses[0]);
  expect(scales).toHaveLength(14);
  expect(scales.flat()).not.toContain(1);
  expect(other).toMatchObject({ losses, scales });
});

test("a split model is refused by a strategy that would take it for a whole one", () => {
  expect(ranks[0].fp8Training.refusal).toContain("is split over 2 ranks");
});

test.each([
  [{ tensorParallelSize: 2 }, 3, "needs a multiple of 2 devices"],
  [{ zeroStage: 1 }, 2, "all 2 ranks hold one copy"],
])("the strategy refuses %j on %i devices", (options, devices, message) => {
  expect(() => new Trainer({ devices, strategy: new TensorParallelStrategy(options) })).toThrow(message);
});

test("an optimizer from before the split is refused, since it would train only the whole layers", async () => {
  vi.spyOn(console, "error").mockReturnValue();
  const model = new MLPClassifier({ inputSize: 3, hiddenSizes: [4] });
  const stale = new optim.AdamW(model.parameters());
  const trainer = new Trainer({ strategy: "tensor_parallel", maxSteps: 1, logger: false, enableCheckpointing: false });
  const train = [{ xs: tf.ones([1, 3]), ys: tf.zeros([1], "int32") }];
  await expect(trainer.fit(model, { train, optimizer: () => stale })).rejects.toThrow("before the model was split");
});
