import { join } from "node:path";
import * as tf from "@tensorflow/tfjs";
import { AutoModel, CausalLM, labelsOf, loadSafetensors, registerFamily, saveSafetensors, storageOf } from "trencadis";
import { convert, finalizeCalibration, prepare, seedEverything, Trainer } from "trencadis";
import { afterEach, expect, test, vi } from "vitest";
import { scratch } from "../cli/folders.js";
import { printedConfig, results, TEXT_JOB } from "../cli/in-process.js";
import { expectClose } from "../nn/helpers.js";
import { caseFolder, Holder, openCase } from "./family-cases.js";
import { changeJson, copyOf, readJson } from "./folders.js";
import { copy } from "../../scripts/copy.js";

afterEach(() => vi.restoreAllMocks());

const listen = (method) => {
  const spy = vi.spyOn(console, method).mockImplementation(() => {});
  return () => spy.mock.calls.map(([line]) => line);
};

/** A copy of a case with changes to its config, whose weights `rename` gives other names, or drops. */
function changedCase(name, { config = {}, rename = (key) => key, add = {} }) {
  const folder = scratch();
  copy(caseFolder(name), folder);
  changeJson(folder, "config.json", config);
  const file = join(folder, "model.safetensors");
  const kept = Object.entries(loadSafetensors(file).tensors).filter(([key]) => rename(key));
  saveSafetensors(file, { ...Object.fromEntries(kept.map(([key, tensor]) => [rename(key), tensor])), ...add });
  return folder;
}

const TEXT = "sequenceClassification";
const withoutHead = (key) => !key.startsWith("classifier") && key;

test.each([
  ["bert", "gamma and beta", (key) => key.replace("Norm.weight", "Norm.gamma").replace("Norm.bias", "Norm.beta"), {}],
  ["bert", "position ids", (key) => key, { "bert.embeddings.position_ids": [0, 1] }],
  ["gpt2", "no prefix, and masks", (key) => key.replace("transformer.", ""), { "h.0.attn.bias": [1] }],
  [
    "vit",
    "the names of transformers 5",
    (key) => key.replace("encoder.layer", "layers").replace("attention.query", "q_proj"),
    {},
  ],
])("a %s folder with %s gives the same logits", (name, _, rename, extra) => {
  const add = Object.fromEntries(Object.entries(extra).map(([key, values]) => [key, tf.tensor(values)]));
  const { task, inputs, expected, unpadded } = openCase(name);
  const model = new Holder({ task, pretrained: changedCase(name, { rename, add }) }).eval();
  expectClose(unpadded(model.forward(inputs())), unpadded(expected.logits), 1e-4);
});

test("a head that the folder lacks starts fresh, with one line, and another task's head is passed over", () => {
  const said = listen("error");
  const pretrained = changedCase("bert", {
    config: { architectures: ["BertForMaskedLM"] },
    rename: (key) => !key.includes("pooler") && withoutHead(key),
    add: { "cls.predictions.bias": tf.zeros([23]) },
  });
  const model = new Holder({ task: TEXT, pretrained, labels: ["a", "b", "c", "d"], dtype: "bfloat16" });
  expect(said()).toEqual([expect.stringMatching(/^bert.pooler.dense, classifier start from random weights/)]);
  expect(model.network.outputHeads()).toEqual(["bert.pooler.dense", "classifier"]);
  expect(model.forward(openCase("bert").inputs()).shape).toEqual([3, 4]);
  expect(new Set(model.parameters().map(storageOf))).toEqual(new Set(["bfloat16"]));
});

test.each([
  ["its own head", { rename: withoutHead }, /lacks "classifier.weight"/],
  ["half a pooler", { rename: (key) => key !== "bert.pooler.dense.bias" && key }, /lacks "bert.pooler.dense.bias"/],
  ["a layer", { config: { num_hidden_layers: 3 } }, /lacks "bert.encoder.layer.2/],
  ["a place for a layer", { config: { num_hidden_layers: 1 } }, /holds bert.encoder.layer.1/],
])("a folder that lacks %s is refused, and nothing is left behind", (_, change, message) => {
  const pretrained = changedCase("bert", change);
  const before = tf.memory().numTensors;
  expect(() => new Holder({ task: TEXT, pretrained })).toThrow(message);
  expect(tf.memory().numTensors).toBe(before);
});

test("labels in another order keep their rows, and another number of them gets a new last layer", () => {
  const said = listen("error");
  const { inputs, expected } = openCase("distilbert");
  const pretrained = changedCase("distilbert", { config: { id2label: { 0: "BAD", 1: "FAIR", 2: "GOOD" } } });
  const model = new Holder({ task: TEXT, pretrained, labels: ["good", "bad", "fair"] }).eval();
  expectClose(model.forward(inputs()), expected.logits.gather([2, 0, 1], 1), 1e-4);
  expect(said()).toEqual([]);
  model.network.setLabels(["no", "yes"], "multi_label_classification");
  expect(said()).toEqual([expect.stringMatching(/^classifier starts from random weights/)]);
  const folder = scratch();
  model.network.save(folder);
  const { config } = new Holder({ task: TEXT, pretrained: folder }).network;
  expect([labelsOf(config), config.problem_type]).toEqual([["no", "yes"], "multi_label_classification"]);
});

test("a backbone is saved without its head or prefix, and a head can be put on it again", async () => {
  listen("error");
  const { folder: source, inputs, expected } = openCase("roberta");
  const folder = scratch();
  (await AutoModel.fromPretrained(source)).savePretrained(folder);
  expect(readJson(folder, "config.json").architectures).toEqual(["RobertaModel"]);
  expect(loadSafetensors(join(folder, "model.safetensors")).tensors).toHaveProperty(["pooler.dense.weight"]);
  const { network } = new Holder({ task: TEXT, pretrained: folder }).eval();
  expect(network.freshLayers).toEqual(["classifier.dense", "classifier.out_proj"]);
  expectClose(network.backbone.forward(inputs()), expected.hidden, 1e-4);
});

test.each(["bert", "vit"])("a bare %s can be calibrated, although its output does not use the pooler", async (name) => {
  listen("error");
  const { folder, inputs, expected } = openCase(name);
  const config = { dump_stats_path: join(scratch(), "measure") };
  const measured = prepare(await AutoModel.fromPretrained(folder), config);
  measured.forward(inputs());
  finalizeCalibration(measured);
  expectClose(convert(await AutoModel.fromPretrained(folder), config).forward(inputs()), expected.hidden, 0.3);
});

test("a transposed weight is sliced along the axis that was asked for", async () => {
  const slice = (name) => (name === "h.0.mlp.c_fc.weight" ? { axis: 0, ranges: [[2, 3]] } : undefined);
  const [whole, part] = await Promise.all(
    [{}, { slice }].map((each) => AutoModel.fromPretrained(caseFolder("gpt2"), each)),
  );
  expect(part.h[0].mlp.c_fc.weight.arraySync()).toEqual(whole.h[0].mlp.c_fc.weight.arraySync().slice(2, 5));
});

test("keys that change nothing load, with one warning about those that are unknown", async () => {
  const warnings = listen("warn");
  const notes = { model_name: "x/y", is_decoder: false, add_cross_attention: false, pruned_heads: {}, top_p: 1 };
  await CausalLM.fromPretrained(copyOf("llama", { ...notes, output_hidden_states: true }));
  expect(warnings()).toEqual([]);
  await CausalLM.fromPretrained(copyOf("llama", { sequence_parallel_enabled: true, rms_norm_epsi: 1 }));
  expect(warnings()).toEqual([
    expect.stringMatching(/"sequence_parallel_enabled", "rms_norm_epsi" \(did you mean "rms_norm_eps"/),
  ]);
});

test.each([
  ["bert", { position_embedding_type: "relative_key" }, /position_embedding_type is "relative_key"/],
  ["bert", { is_decoder: true }, /is_decoder is true/],
  ["bert", { pruned_heads: { 0: [1] } }, /"pruned_heads" is not supported/],
  ["bert", { id2label: { 1: "a", 2: "b" } }, /keys of id2label must be 0 to 1/],
  ["gpt2", { add_cross_attention: true }, /"add_cross_attention" is not supported/],
  ["vit", { hidden_act: "mish" }, /hidden_act is "mish"/],
  ["resnet", { depths: [1] }, /2 stages, but depths has 1/],
  ["dinov2", { use_swiglu_ffn: true }, /use_swiglu_ffn is true/],
])("a %s config with %j is refused by name", (name, config, message) =>
  expect(AutoModel.fromPretrained(changedCase(name, { config }))).rejects.toThrow(message),
);

test.each([
  ["bert", () => ({ input_ids: tf.ones([1, 2], "int32") }), /no input "input_ids". Did you mean "inputIds"/],
  [
    "bert",
    () => ({ inputIds: tf.ones([1, 2], "int32"), attentionMask: tf.ones([1, 2]) }),
    /attentionMask must be int32/,
  ],
  ["bert", () => tf.ones([1, 17], "int32"), /17 tokens, but has positions for only 16/],
  ["roberta", () => tf.zeros([1, 15], "int32"), /15 tokens, but has positions for only 14/],
  ["gpt2", () => tf.ones([1, 33], "int32"), /33 tokens/],
  ["vit", () => ({ pixelValues: tf.ones([1, 3, 18, 15]) }), /channels last/],
  ["vit", () => ({ pixelValues: tf.ones([1, 15, 18, 3]) }), /18 × 15, but got 15 × 18/],
])("%s explains an input that it cannot take", (name, input, message) =>
  expect(() => openCase(name).model.forward(input())).toThrow(message),
);

test.each([
  ["llama", { attention_dropout: 0.5 }],
  ["gpt2", { attn_pdrop: 0.5 }],
  ["gpt2", { resid_pdrop: 0.5 }],
  ["gpt2", { embd_pdrop: 0.5 }],
  ["bert", { attention_probs_dropout_prob: 0.5 }],
  ["bert", { hidden_dropout_prob: 0.5, classifier_dropout: 0 }],
  ["roberta", { classifier_dropout: 0.5 }],
  ["distilbert", { attention_dropout: 0.5 }],
  ["distilbert", { seq_classif_dropout: 0.5 }],
  ["vit", { attention_probs_dropout_prob: 0.5 }],
])("%s applies %j in training, and only then", (name, config) => {
  const { model, inputs, expected, unpadded } = openCase(name, { config });
  expectClose(unpadded(model.forward(inputs())), unpadded(expected.logits), 1e-4);
  const [first, second] = [0, 1].map(() => model.train().forward(inputs()).arraySync());
  expect(first).not.toEqual(second);
  expect(model.network.backbone.savedSettings()).toEqual(openCase(name).model.network.backbone.savedSettings());
});

test.each([
  ["llama", { num_attention_heads: 6, num_key_value_heads: 3, head_dim: 2 }],
  ["llama", { rope_parameters: { rope_type: "linear", factor: 2 } }],
  ["mistral", { sliding_window: 5 }],
  ["qwen2", { use_sliding_window: false }],
  ["gpt2", { num_attention_heads: 3 }],
  ["bert", { layer_norm_eps: 0.1 }],
  ["distilbert", { activation: "relu" }],
  ["resnet", { downsample_in_bottleneck: true }],
])("a checkpoint of %s can tell %j, which leaves the shapes as they are", (name, config) => {
  const [usual, changed] = [{}, { config }].map((options) => openCase(name, options).model.network.backbone);
  expect(changed.savedSettings()).not.toEqual(usual.savedSettings());
});

test("a config.json without a model_type is told by its class, and one of timm is explained", async () => {
  const without = (config) =>
    AutoModel.fromPretrained(changedCase("bert", { config: { model_type: undefined, ...config } }));
  expect((await without({})).config.model_type).toBe("bert");
  await expect(without({ pretrained_cfg: {} })).rejects.toThrow("timm");
});

test("a language head that starts fresh trains beside adapters", () => {
  listen("error");
  const bare = { config: { architectures: ["LlamaModel"] }, rename: (key) => key !== "lm_head.weight" && key.slice(6) };
  const tokenizer = { encode: () => [], decode: () => "", vocabSize: 23 };
  const model = new CausalLM({ pretrained: changedCase("llama", bare), tokenizer, lora: {} });
  expect([model.freshLayers, model.lm_head.weight.trainable]).toEqual([["lm_head"], true]);
});

test("a recipe's config has the keys of the family that it names", async () => {
  const recipe = (config) =>
    scratch({ ...TEXT_JOB, "recipe.yaml": TEXT_JOB["recipe.yaml"].replace(/config: .*/, `config: ${config}`) });
  const { model } = await printedConfig(recipe("{ model_type: gpt2, vocab_size: 300 }"), "recipe.yaml");
  expect(model.init_args.config).toMatchObject({ model_type: "gpt2", vocab_size: 300 });
  const { train_loss: loss } = await results(
    recipe("{ model_type: gpt2, n_embd: 8, n_layer: 1, num_attention_heads: 2 }"),
    "fit",
    "recipe.yaml",
  );
  expect(loss).toBeLessThan(Math.log(256) + 0.1);
});

test("a checkpoint keeps the length that a model was trained on, and refuses another number of heads", async () => {
  listen("error");
  seedEverything(1);
  const make = (heads) =>
    new CausalLM({ config: { model_type: "gpt2", n_embd: 8, n_layer: 1, n_head: heads, initializer_range: 0.5 } });
  const batches = (tokens) => [{ xs: tf.ones([1, tokens], "int32"), ys: tf.ones([1, tokens], "int32") }];
  const [trained, ckptPath] = [make(2), scratch()];
  const quiet = { enableProgressBar: false, logger: false, defaultRootDir: ckptPath };
  await new Trainer({ ...quiet, maxSteps: 1 }).fit(trained, { train: batches(4), val: batches(30) });
  const restored = make(2);
  await new Trainer(quiet).validate(restored, { val: batches(30), ckptPath });
  const continued = (model, options) => model.generate([1, 2, 3], { maxNewTokens: 24, temperature: 0, ...options });
  expect(continued(restored)).toEqual(continued(trained, { contextLength: 4 }));
  expect(continued(restored)).not.toEqual(continued(trained, { contextLength: 30 }));
  await expect(new Trainer(quiet).validate(make(4), { val: batches(4), ckptPath })).rejects.toThrow(
    "n_head was 2 and is now 4",
  );
});

test("a mistake in a family's entry, or in a model_type, is named", () => {
  expect(() => registerFamily({ modelType: "mine", input: "text", heads: { nothing: {} } })).toThrow(
    /config: .*backbone: /,
  );
  expect(() => AutoModel.fromConfig({ model_type: "robert" })).toThrow(/Did you mean "roberta"/);
  expect(
    AutoModel.fromConfig({ model_type: "distilbert", hidden_size: 12, n_layers: 1, vocab_size: 9 }).config.dim,
  ).toBe(12);
});
