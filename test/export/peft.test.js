import { join } from "node:path";
import * as tf from "@tensorflow/tfjs";
import { CausalLM, loadAdapter, loadModel, loadSafetensors } from "trencadis";
import { expect, test } from "vitest";
import { exportPeft } from "../../src/export/index.js";
import { scratchFolder } from "../io/scratch.js";
import { changeJson, fixture, readJson } from "../models/folders.js";
import { expectClose, valuesOf } from "../nn/helpers.js";
import { copy } from "../../scripts/copy.js";

const { ids, logits } = readJson(fixture("../export/peft.json"));
const adapter = (name) => fixture(`../export/${name}`);
const lastLogits = (model) =>
  model
    .forward(tf.tensor2d([ids], undefined, "int32"))
    .slice([0, ids.length - 1])
    .flatten();
const weightsIn = (folder) => valuesOf(loadSafetensors(join(folder, "adapter_model.safetensors")).tensors);

test.each(Object.keys(logits))("PEFT's %s adapters give its logits, and are saved as it saved them", async (name) => {
  const model = await CausalLM.fromPretrained(adapter(name));
  expectClose(lastLogits(model), tf.tensor(logits[name]), 1e-4);
  const trained = model.namedParameters().filter(([, { trainable }]) => trainable);
  expect(trained.length).toBe(Object.keys(weightsIn(adapter(name))).length);

  const folder = scratchFolder();
  exportPeft(model, folder);
  expect(weightsIn(folder)).toEqual(weightsIn(adapter(name)));
  expectClose(lastLogits(await loadModel(folder)), tf.tensor(logits[name]), 1e-4);
});

test("the config names the base and the layers as PEFT does", async () => {
  const folder = scratchFolder();
  exportPeft(new CausalLM({ pretrained: fixture("mistral"), adapter: adapter("plain") }), folder);
  const { target_modules: targets, base_model_name_or_path: base, ...rest } = readJson(folder, "adapter_config.json");
  const theirs = readJson(adapter("plain"), "adapter_config.json");
  expect([targets.sort(), base]).toEqual([theirs.target_modules.sort(), fixture("mistral")]);
  expect(theirs).toMatchObject(rest);
});

test.each([
  [{ use_dora: true }, /sets use_dora/],
  [{ init_lora_weights: "pissa" }, /plain LoRA/],
  [{ peft_type: "IA3" }, /only LORA/],
  [{ alpha_pattern: { "(a+)+": 2 } }, /expression/],
  [{}, /do not fit/, { ...readJson(fixture("mistral"), "config.json"), intermediate_size: 8 }],
  [{}, /no linear layer "model.layers.1/, { ...readJson(fixture("mistral"), "config.json"), num_hidden_layers: 1 }],
])("adapters with %j are refused (%s), and the model is as it was", async (change, message, config) => {
  const folder = scratchFolder();
  copy(adapter("plain"), folder);
  changeJson(folder, "adapter_config.json", change);
  const model = new CausalLM(config ? { config } : { pretrained: fixture("mistral") });
  const state = () => [
    model.namedParameters().map(([name, { trainable }]) => [name, trainable]),
    tf.memory().numTensors,
  ];
  const before = state();
  expect(() => loadAdapter(model, folder)).toThrow(message);
  expect(state()).toEqual(before);
});

test("a model without adapters, or without a base, is refused", async () => {
  const config = { hidden_size: 8, intermediate_size: 8, num_hidden_layers: 1, num_attention_heads: 2 };
  expect(() => exportPeft(new CausalLM({ pretrained: fixture("llama") }), scratchFolder())).toThrow(/It has none/);
  expect(() => exportPeft(new CausalLM({ config, lora: {} }), scratchFolder())).toThrow(/on a pretrained model/);
});
