import { existsSync, readdirSync, statSync } from "node:fs";
import { join } from "node:path";
import * as tf from "@tensorflow/tfjs";
import { addLora, AutoModel, ByteTokenizer, CausalLM, CNNClassifier, CSVData, exportOnnx, families } from "trencadis";
import { Float8WeightOnlyConfig, ImageClassifier, ImageFolderData, LabeledTextData, loadModel } from "trencadis";
import { MLPClassifier, nn, quantize, seedEverything, TextClassifier, Trainer, VisionTransformer } from "trencadis";
import sharp from "sharp";
import { describe, expect, test } from "vitest";
import { scratch } from "../cli/folders.js";
import { results } from "../cli/in-process.js";
import { CASES, openCase } from "../models/family-cases.js";
import { copyOf, EXPECTED, fixture as languageFixture } from "../models/folders.js";
import { expectClose } from "../nn/helpers.js";
import { capturePrinted, files, fixture, lines, REVIEWS, TINY_RESNET, writePhotos } from "../tasks/helpers.js";
import { hasRuntimes, pipeline, runOnnx, transformersJs } from "./runtimes.js";

capturePrinted();

const QUIET = { enableProgressBar: false, logger: false, enableCheckpointing: false, numSanityValSteps: 0 };
const fit = (model, datamodule, maxSteps = 5) => new Trainer({ ...QUIET, maxSteps }).fit(model, { datamodule });

function exported(model, options) {
  const folder = scratch();
  exportOnnx(model, folder, options);
  return { folder, file: join(folder, "onnx/model.onnx"), copy: join(folder, "onnx/model_quantized.onnx") };
}

const asFeeds = ({ inputIds, attentionMask, tokenTypeIds, pixelValues }) => ({
  input_ids: inputIds,
  attention_mask: attentionMask,
  token_type_ids: tokenTypeIds ?? (inputIds && tf.zerosLike(inputIds)),
  pixel_values: pixelValues?.transpose([0, 3, 1, 2]),
});

/** `theirs` has every class of each sample, likeliest first. */
function expectSameAnswers(theirs, ours) {
  expect(theirs.map(([{ label }]) => label)).toEqual(ours.map(({ label }) => label));
  const gaps = theirs.flatMap((each, at) => each.map(({ label, score }) => Math.abs(score - ours[at].scores[label])));
  expect(Math.max(...gaps)).toBeLessThan(1e-3);
}

const isDecoder = (name) => /gpt2|llama|mistral|qwen/.test(name);

describe.runIf(hasRuntimes)("in onnxruntime-node", () => {
  test.each(CASES.filter((name) => !isDecoder(name) && name !== "dinov2"))(
    "the backbone of %s gives transformers' hidden states",
    async (name) => {
      const { folder, inputs, expected } = openCase(name);
      const model = await AutoModel.fromPretrained(folder);
      // The graph takes images of the config's size, and a ResNet's config has none.
      if (name.startsWith("resnet")) model.config.image_size = [18, 15];
      const { last_hidden_state: hidden } = await runOnnx(exported(model).file, asFeeds(inputs()));
      expectClose(hidden, expected.hidden.rank === 4 ? expected.hidden.transpose([0, 3, 1, 2]) : expected.hidden, 1e-4);
    },
  );

  test.each(
    families()
      .filter(({ heads }) => !heads.causalLM)
      .map((family) => [family.modelType, family]),
  )("a classifier of %s takes any batch size and length", async (_, { modelType, input, tiny }) => {
    const config = { ...tiny, model_type: modelType, ...(input === "text" && { initializer_range: 0.2 }) };
    const model = new (input === "text" ? TextClassifier : ImageClassifier)({ config, classes: ["a", "b", "c"] });
    const { file } = exported(model);
    for (const [batch, tokens] of [
      [1, 1],
      [7, 23],
    ]) {
      const attentionMask = tf.tensor(
        Array.from({ length: batch }, (_, row) => Array.from({ length: tokens }, (_, at) => +(at < tokens - row))),
        undefined,
        "int32",
      );
      const inputs =
        input === "text"
          ? { inputIds: tf.randomUniform([batch, tokens], 2, 256, "int32", 1), attentionMask }
          : { pixelValues: tf.randomNormal([batch, ...model.inputs.crop, 3], 0, 1, "float32", 1) };
      expectClose((await runOnnx(file, asFeeds(inputs))).logits, model.infer(inputs), 1e-4);
    }
  });

  test.each(CASES.filter(isDecoder))("%s reads a padded batch in two pieces, through its cache", async (name) => {
    const { folder, inputs, expected, unpadded } = openCase(name);
    const model = new CausalLM({
      pretrained: folder,
      tokenizer: Object.assign(new ByteTokenizer(), { vocabSize: 23 }),
    });
    const { file } = exported(model);
    const { inputIds, attentionMask } = inputs();
    const { num_key_value_heads: heads = 2, head_dim: width = 6 } = model.config;
    const read = (start, end, earlier) => {
      const parts = ["0.key", "0.value", "1.key", "1.value"];
      const past = (part) => ({ shape: [3, heads, start, width], values: earlier?.[`present.${part}`] ?? [] });
      return runOnnx(file, {
        input_ids: inputIds.slice([0, start], [3, end - start]),
        attention_mask: attentionMask.slice([0, 0], [3, end]),
        position_ids: tf.range(start, end, 1, "int32").expandDims(0).tile([3, 1]),
        ...Object.fromEntries(parts.map((part) => [`past_key_values.${part}`, past(part)])),
      });
    };
    const first = await read(0, 6);
    const second = await read(6, 11, first);
    const logits = tf.concat(
      [first, second].map((each) => tf.tensor(each.logits).reshape([3, -1, 23])),
      1,
    );
    expectClose(unpadded(logits), unpadded(expected.logits), 1e-4);
  });

  test("a table's graph takes raw numbers, category numbers, dates and empty cells", async () => {
    const row = (i) => ({
      age: i % 7 ? 20 + i : "",
      plan: ["basic", "plus", "pro"][i % 3],
      seen: new Date(1.7e12 + i * 9.1e7).toISOString(),
      churn: i % 2 ? "yes" : "no",
    });
    const path = files({ "t.csv": `age,plan,seen,churn\n${lines(40, (i) => Object.values(row(i)).join())}` })("t.csv");
    const model = new MLPClassifier({ hiddenSizes: [16] });
    await fit(model, new CSVData({ path, label: "churn" }), 20);
    const rows = [row(0), row(4), { ...row(5), plan: "unseen" }, { ...row(8), seen: "" }];
    const { categories } = model.inputs.columns[1];
    const values = rows.flatMap(({ age, plan, seen }) => [
      age || NaN,
      categories.indexOf(plan),
      Date.parse(seen) / 864e5,
    ]);
    const { logits } = await runOnnx(exported(model).file, { features: { shape: [4, 3], values } });
    const ours = (await model.predict(rows)).map(({ scores }) => model.classes.map((name) => scores[name]));
    expectClose(tf.softmax(tf.tensor(logits, [4, 2])), ours, 1e-4);
  });

  test("a predicted amount comes in its own units", async () => {
    const path = files({ "t.csv": `size,price\n${lines(40, (i) => `${i},${1000.5 + 31.3 * i}`)}` })("t.csv");
    const model = new MLPClassifier({ hiddenSizes: [8] });
    await fit(model, new CSVData({ path, label: "price", task: "regression" }));
    const { logits } = await runOnnx(exported(model).file, { features: { shape: [1, 1], values: [12] } });
    expectClose(
      logits,
      (await model.predict([{ size: 12 }])).map(({ value, score }) => value ?? score),
      1e-5,
    );
  });

  test.each([
    ["CNNClassifier", () => new CNNClassifier({ inputShape: [12, 13, 2], channels: [3, 4], hiddenSize: 5 })],
    [
      "VisionTransformer",
      () => new VisionTransformer({ inputShape: [8, 12, 2], patchSize: 4, hiddenSize: 8, numLayers: 1, mlpSize: 8 }),
    ],
  ])("a %s that was not trained on files takes its tensors as they are", async (_, make) => {
    const model = make();
    const features = tf.randomNormal([5, ...model.inputShape], 0, 1, "float32", 1);
    expectClose((await runOnnx(exported(model).file, { features })).logits, model.infer(features), 1e-4);
  });

  test("a subclass's own ops and stock layers are exported too", async () => {
    class Own extends MLPClassifier {
      stock = [
        tf.layers.conv2d({ filters: 3, kernelSize: 2, strides: 2, padding: "same", activation: "tanh" }),
        tf.layers.depthwiseConv2d({ kernelSize: 3, depthMultiplier: 2, padding: "same" }),
        tf.layers.batchNormalization({ movingVarianceInitializer: "ones", movingMeanInitializer: "randomNormal" }),
        tf.layers.averagePooling2d({ poolSize: 2, padding: "same" }),
        tf.layers.zeroPadding2d({ padding: 1 }),
        tf.layers.flatten(),
        tf.layers.dense({ units: 50, activation: "elu" }),
      ];
      forward(x) {
        const y = this.stock.reduce((input, layer) => layer.apply(input), x.reshape([-1, 5, 5, 2]));
        const [a, b] = tf.unstack(tf.stack([y.square(), tf.leakyRelu(y, 0.3)], 1), 1);
        const mixed = tf.where(a.greater(0.01), a.add(1).rsqrt(), b.clipByValue(-0.1, 0.1)).sub(y.max(1, true));
        return tf.logSoftmax(super.forward(mixed.div(y.abs().sum(-1, true)).add(tf.zerosLike(x))));
      }
    }
    const model = new Own({ inputSize: 50, hiddenSizes: [] });
    const features = tf.randomNormal([6, 50], 0, 1, "float32", 1);
    const ours = model.infer(features);
    expectClose((await runOnnx(exported(model).file, { features })).logits, ours, 1e-5);
  });

  test("adapters are merged and quantized weights widened, and the model stays as it was", async () => {
    const model = new TextClassifier({ config: openCase("bert").model.network.config });
    addLora(quantize(model, new Float8WeightOnlyConfig(), "bert.encoder"), { dropout: 0.5 });
    for (const [name, value] of model.namedParameters())
      if (name.endsWith("lora_B")) value.assign(tf.randomNormal(value.shape, 0, 0.2));
    const inputs = openCase("bert").inputs();
    const [ours, tensors] = [model.infer(inputs).arraySync(), tf.memory().numTensors];
    const { file } = exported(model);
    expect([tf.memory().numTensors, model.training, model.infer(inputs).arraySync()]).toEqual([tensors, true, ours]);
    expectClose((await runOnnx(file, asFeeds(inputs))).logits, ours, 1e-4);
  });

  test("the 8-bit copy is under a third of the size, and near in its outputs", async () => {
    seedEverything(1);
    const model = new MLPClassifier({ inputSize: 300, hiddenSizes: [200] });
    const { folder, file, copy } = exported(model, { dtype: "q8" });
    const features = tf.randomNormal([4, 300], 0, 1, "float32", 1);
    expect(statSync(copy).size).toBeLessThan(statSync(file).size / 3);
    expectClose((await runOnnx(copy, { features })).logits, model.infer(features), 0.02);
    exportOnnx(model, folder);
    expect(existsSync(copy)).toBe(false);
  });
});

describe.runIf(hasRuntimes)("in transformers.js", () => {
  const reviews = () => files({ "reviews.json": JSON.stringify(REVIEWS) })("reviews.json");

  test("a run that the command exported gives our labels and scores", async () => {
    const recipe = {
      trainer: { max_steps: 10 },
      model: { class_path: "TextClassifier", init_args: { pretrained: fixture("bert") } },
      data: {
        class_path: "LabeledTextData",
        init_args: { path: reviews(), text: "body", label: "thing", max_length: 9 },
      },
    };
    const folder = scratch({ "recipe.yaml": JSON.stringify(recipe) });
    await results(folder, "fit", "recipe.yaml");
    await results(folder, "export", "runs/version_0", "--format", "onnx", "--dtype", "q8", "--output", "web");
    expect(readdirSync(join(folder, "web")).filter((name) => name.includes("safetensors"))).toEqual([]);
    const texts = ["good", "The food was very very awful", "phone?", "the phone was very very very bad film food poor"];
    const ours = await (await loadModel(join(folder, "runs/version_0"))).predict(texts);
    for (const dtype of ["fp32", "q8"]) {
      const classify = await pipeline("text-classification", join(folder, "web"), dtype);
      expectSameAnswers(await classify(texts, { top_k: null }), ours);
    }
  });

  test("a pair of texts keeps its token types", async () => {
    const model = new TextClassifier({ pretrained: fixture("bert") });
    await fit(model, new LabeledTextData({ path: reviews(), text: ["body", "thing"], label: "mood" }));
    const { tokenizer, model: theirs } = await pipeline("text-classification", exported(model).folder);
    const { logits } = await theirs(tokenizer(["the film was good"], { text_pair: ["poor food"] }));
    const [{ scores }] = await model.predict([["the film was good", "poor food"]]);
    expectClose(
      tf.softmax(tf.tensor([...logits.data])),
      model.classes.map((name) => scores[name]),
      1e-5,
    );
  });

  test.each([
    ["ResNet", () => new ImageClassifier({ config: TINY_RESNET })],
    [
      "ViT",
      () =>
        new ImageClassifier({
          config: { model_type: "vit", ...families().find((each) => each.modelType === "vit").tiny },
        }),
    ],
    ["CNNClassifier", () => new CNNClassifier({ channels: [4], hiddenSize: 8 })],
  ])("a %s gives our labels and scores", async (_, make) => {
    const model = make();
    const path = await writePhotos(scratch(), 4);
    await fit(model, new ImageFolderData({ path, batchSize: 4, valShare: 0 }), 2);
    // Libraries resize in slightly different ways, so this image has the model's size already.
    const image = join(scratch(), "image.png");
    await sharp(join(path, "red/1.png"))
      .resize(...model.inputs.crop.toReversed())
      .toFile(image);
    const classify = await pipeline("image-classification", exported(model).folder);
    expectSameAnswers([await classify(image)], await model.predict([image]));
  });

  test.each(["llama", "mistral", "qwen2"])("%s generates transformers' greedy tokens", async (name) => {
    const { Tensor } = transformersJs();
    const { model } = await pipeline(
      "text-generation",
      exported(await CausalLM.fromPretrained(languageFixture(name))).folder,
    );
    const row = (values) => new Tensor("int64", BigInt64Array.from(values, BigInt), [1, values.length]);
    const prompt = { input_ids: row(EXPECTED.ids.slice(0, 24)), attention_mask: row(Array(24).fill(1)) };
    const ids = await model.generate({
      ...prompt,
      max_new_tokens: 16,
      do_sample: false,
      repetition_penalty: 1,
      eos_token_id: null,
    });
    expect([...ids.data].slice(24).map(Number)).toEqual(EXPECTED.families[name].greedy);
  });
});

test.each([
  ["an op without a translation", (x) => tf.cumsum(x, 1), /op Cumsum, which has no translation/],
  ["values that JavaScript computed", (x) => x.mul(x.dataSync()[1]), /makes a tensor in JavaScript/],
  ["a branch on the batch size", (x) => (x.shape[0] > 2 ? x.relu() : x), /other ops for other inputs/],
])("a model with %s is refused, and nothing is written", (_, change, message) => {
  const model = new MLPClassifier({ inputSize: 4, hiddenSizes: [] });
  model.features.layers.push(change);
  const [folder, tensors] = [scratch(), tf.memory().numTensors];
  expect(() => exportOnnx(model, folder)).toThrow(message);
  expect([readdirSync(folder), tf.memory().numTensors]).toEqual([[], tensors]);
});

test("other modules, and rope that changes with the length, are refused", async () => {
  expect(() => exportOnnx(new nn.Linear(2, 2), scratch())).toThrow(/not a Linear/);
  const model = await CausalLM.fromPretrained(
    copyOf("llama", { rope_parameters: { rope_type: "dynamic", factor: 2 } }),
  );
  expect(() => exportOnnx(model, scratch())).toThrow(/rope scaling that changes/);
});
