import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import * as tf from "@tensorflow/tfjs";
import { expect, test } from "vitest";
import {
  addLora,
  CausalLM,
  Float8WeightOnlyConfig as WeightOnly,
  Llama,
  loadModel,
  loadSafetensors,
  memoryStats,
  quantize,
  QuantizedLinear,
  storageOf,
} from "trencadis";
import { ROOT, scratch } from "../cli/folders.js";
import { cli, results } from "../cli/in-process.js";
import { expectClose, random, valuesOf } from "../nn/helpers.js";

const FIXTURES = join(ROOT, "test/fixtures");
// It has biases and a tied head.
const QWEN = join(FIXTURES, "pretrained/qwen2");
const logitsOf = (model, ids = [[3, 1, 4, 1, 5]]) =>
  tf.tidy(() => model.forward(tf.tensor(ids, undefined, "int32")).arraySync());
const weightFiles = (folder) => readdirSync(folder).filter((name) => name.includes("safetensors"));
const tensorsIn = (...path) => loadSafetensors(join(...path)).tensors;

test("a folder of format version 1 loads, and gives the logits that it gave when it was written", async () => {
  const { ids, logits } = JSON.parse(readFileSync(join(FIXTURES, "quantization/version-1.json"), "utf8"));
  const model = await Llama.fromPretrained(join(FIXTURES, "quantization/version-1-llama"));
  expect(model.model.layers[0].mlp.up_proj).toBeInstanceOf(QuantizedLinear);
  expectClose(logitsOf(model, ids), logits, 1e-5);
});

test.each([
  ["in one file", undefined, {}],
  ["in shards, with its tied head quantized", "*", { maxShardMb: 0.004 }],
])("an FP8 folder %s reloads exactly, in the same memory", async (_, filter, options) => {
  const [folder, empty] = [scratch(), memoryStats().InUse];
  const model = await CausalLM.fromPretrained(QWEN, { dtype: "bfloat16" });
  model.savePretrained(folder);
  quantize(model, new WeightOnly(), filter).savePretrained(folder, options);
  const size = memoryStats().InUse - empty;
  expect(weightFiles(folder).filter((name) => !name.startsWith("quantized-model"))).toEqual([]);
  const loaded = await CausalLM.fromPretrained(folder, { dtype: "auto" });
  expect(memoryStats().InUse - empty).toBe(2 * size);
  expect(logitsOf(loaded)).toEqual(logitsOf(model));
  expect(() => new CausalLM({ pretrained: folder, quantization: new WeightOnly() })).toThrow(/quantized already/);

  loaded.savePretrained(folder, { dtype: "float32" });
  expect(weightFiles(folder)).toEqual(["model.safetensors"]);
  expectClose(logitsOf(await Llama.fromPretrained(folder)), logitsOf(model), 1e-5);
});

test("a rank reads its slice of a quantized weight", async () => {
  const [folder, name] = [join(FIXTURES, "quantization/version-1-llama"), "model.layers.0.mlp.up_proj.weight"];
  const slice = (each) => (each === name ? { axis: 0, ranges: [[4, 6]] } : undefined);
  const rowsOf = async (options) =>
    (await Llama.fromPretrained(folder, options)).model.layers[0].mlp.up_proj.weight.dequantize().arraySync();
  expect(await rowsOf({ slice })).toEqual((await rowsOf()).slice(4, 10));
});

test("saving merges adapters under the original names, and leaves the model as it is", async () => {
  const model = quantize(await Llama.fromPretrained(QWEN), new WeightOnly());
  addLora(model, { targets: "*.self_attn" });
  for (const [name, adapter] of model.namedParameters()) {
    if (name.endsWith("lora_B")) adapter.assign(tf.mul(random(adapter.shape), 0.1));
  }
  const [folder, logits] = [scratch(), logitsOf(model)];
  model.savePretrained(folder);
  expect(Object.keys(tensorsIn(folder, "model.safetensors")).sort()).toEqual(
    Object.keys(tensorsIn(QWEN, "model.safetensors")).sort(),
  );
  expectClose(logitsOf(await Llama.fromPretrained(folder)), logits, 1e-5);
  expect(logitsOf(model)).toEqual(logits);
});

test.each([
  ["float8_e4m3", []],
  ["bfloat16", ["--model.quantization=null"]],
])("the recipe trains adapters over a frozen %s base, resumes exactly and exports", async (storage, baseFlags) => {
  const folder = scratch({ "book.txt": "The whale surfaced, and the boats gave chase. ".repeat(40) });
  const flags = [
    ...[`--model.pretrained=${QWEN}`, "--model.lora.dropout=0.1", "--data.path=book.txt", "--data.seq_len=8"],
    ...["--trainer.max_steps=12", "--trainer.val_check_interval=6", "--trainer.limit_val_batches=2"],
    ...["--optimizer.lr=2e-2", "--lr_scheduler.warmup_steps=1", "--lr_scheduler.total_steps=12", ...baseFlags],
  ];
  const run = (command, ...more) => results(folder, command, join(ROOT, "recipes/lora.yaml"), ...flags, ...more);
  const checkpoint = (name) => join(folder, name, "version_0/checkpoints/last.safetensors");
  const weightsOf = (name) => Object.entries(tensorsIn(checkpoint(name))).filter(([key]) => key.startsWith("model."));

  const before = await run("validate", "--trainer.default_root_dir=before");
  const after = await run("fit", "--trainer.default_root_dir=whole");
  expect(after.val_loss).toBeLessThan(before.val_loss - 0.5);
  await run("fit", "--trainer.default_root_dir=half", "--trainer.max_steps=6");
  await run("fit", "--trainer.default_root_dir=rest", `--ckpt_path=${checkpoint("half")}`);
  const [whole, half, rest] = ["whole", "half", "rest"].map((name) => Object.fromEntries(weightsOf(name)));
  expect(valuesOf(rest)).toEqual(valuesOf(whole));
  const changed = Object.keys(whole).filter((name) => `${whole[name].dataSync()}` !== `${half[name].dataSync()}`);
  expect(changed.sort()).toEqual(
    Object.keys(whole)
      .filter((name) => name.includes("lora_"))
      .sort(),
  );
  const reopened = (await loadModel(checkpoint("whole"))).stateDict();
  expect(storageOf(reopened["model.layers.0.mlp.up_proj.base_layer.weight"])).toBe(storage);

  expect((await cli(folder, "export", "whole", "--output", "merged")).code).toBe(0);
  expect(new Set(Object.values(tensorsIn(folder, "merged/model.safetensors")).map(storageOf))).toEqual(
    new Set(["bfloat16"]),
  );
  const merged = await run("validate", "--model.pretrained=merged", "--model.quantization=null");
  expect(Math.abs(merged.val_loss - after.val_loss)).toBeLessThan(0.05);
});
