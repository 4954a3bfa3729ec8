import { rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import * as tf from "@tensorflow/tfjs";
import {
  CausalLM,
  Float8DynamicActivationFloat8WeightConfig,
  Float8WeightOnlyConfig,
  LabeledTextData,
  loadModel,
  loadSafetensors,
  saveSafetensors,
  seedEverything,
  TextClassifier,
} from "trencadis";
import { expect, test } from "vitest";
import { OpenCheckpoint } from "../../src/trainer/checkpoints/checkpoint.js";
import { captureNotices, makeTrainer, temporaryFolder, weightsOf } from "./helpers.js";
import { copy } from "../../scripts/copy.js";

captureNotices();

const ids = tf.tensor2d([[3, 9, 4, 7]], undefined, "int32");
const batches = [{ xs: ids, ys: ids }];
const lora = { rank: 2 };
const weightsIn = (path) =>
  Object.entries(loadSafetensors(path).tensors).filter(([name]) => !name.startsWith("trainer/"));
const namesIn = (path) => weightsIn(path).map(([name]) => name);

function copyOfBase() {
  const folder = join(temporaryFolder(), "base");
  copy(new URL("../fixtures/pretrained/mistral", import.meta.url), folder);
  return folder;
}

async function tuned(options, { prepare, maxEpochs = 2, ckptPath, ...saving } = {}) {
  seedEverything(1);
  const [model, trainer] = [new CausalLM({ lora, ...options }), makeTrainer({ maxEpochs })];
  prepare?.(model);
  await trainer.fit(model, { train: batches, ckptPath });
  return { model, ckptPath: trainer.saveCheckpoint(join(temporaryFolder(), "fit.safetensors"), saving) };
}

function changeWeights(folder) {
  const { tensors, metadata } = loadSafetensors(join(folder, "model.safetensors"));
  const changed = { ...tensors, "model.norm.weight": tensors["model.norm.weight"].add(1) };
  saveSafetensors(join(folder, "model.safetensors"), changed, metadata);
}

test.each([
  ["float32", () => ({})],
  ["bfloat16", () => ({ dtype: "bfloat16" })],
  ["FP8", () => ({ quantization: new Float8WeightOnlyConfig() })],
])(
  "over a base in %s, a checkpoint holds only the adapters, and resumes exactly from a copy of it",
  async (_, options) => {
    const { ckptPath } = await tuned({ pretrained: copyOfBase(), ...options() });
    expect(namesIn(ckptPath).filter((name) => !name.includes("lora_"))).toEqual([]);
    const moved = { pretrained: copyOfBase(), ...options() };
    const [resumed, whole] = [await tuned(moved, { ckptPath, maxEpochs: 4 }), await tuned(moved, { maxEpochs: 4 })];
    expect(weightsOf(resumed.model)).toEqual(weightsOf(whole.model));
    expect(namesIn(resumed.ckptPath)).toEqual(namesIn(ckptPath));
  },
);

test("another base, other quantization and another alpha are refused", async () => {
  const [pretrained, other] = [copyOfBase(), copyOfBase()];
  const { ckptPath } = await tuned({ pretrained });
  changeWeights(other);
  const validate = (options) =>
    makeTrainer().validate(new CausalLM({ pretrained, lora, ...options }), batches, { ckptPath });
  await expect(validate({ pretrained: other })).rejects.toThrow(
    `trained on ${pretrained}, and ${other} now has other weights`,
  );
  await expect(validate({ quantization: new Float8WeightOnlyConfig() })).rejects.toThrow(/quantization/);
  await expect(validate({ lora: { ...lora, alpha: 4 } })).rejects.toThrow(/alpha was 16 and is now 4/);
});

test("a base that is quantized in another way is refused by the setting", async () => {
  const pretrained = copyOfBase();
  const { ckptPath } = await tuned({ pretrained, quantization: new Float8WeightOnlyConfig() });
  const validate = (quantization) =>
    makeTrainer().validate(new CausalLM({ pretrained, lora, quantization }), batches, { ckptPath });
  await expect(validate(new Float8DynamicActivationFloat8WeightConfig())).rejects.toThrow(/activations was not set/);
  await expect(validate(new Float8WeightOnlyConfig({ granularity: "tensor" }))).rejects.toThrow(
    /hasSeveralScales was true/,
  );
});

test("a frozen weight that was changed is saved, and withBase saves them all", async () => {
  const pretrained = copyOfBase();
  const prepare = ({ model: { norm } }) => norm.weight.assign(norm.weight.add(1));
  expect(namesIn((await tuned({ pretrained }, { prepare })).ckptPath)).toContain("model.norm.weight");
  const { model, ckptPath } = await tuned({ pretrained }, { withBase: true });
  expect(namesIn(ckptPath).sort()).toEqual(Object.keys(model.stateDict()).sort());
});

test("a model that does not hold the base gets it from the files, while they last", async () => {
  const pretrained = copyOfBase();
  const { model, ckptPath } = await tuned({ pretrained });
  const load = () => {
    const empty = new CausalLM({ config: model.config, tokenizer: model.tokenizer, lora });
    new OpenCheckpoint(ckptPath).loadModel(empty);
    return empty;
  };
  expect(weightsOf(load())).toEqual(weightsOf(model));
  changeWeights(pretrained);
  expect(load).toThrow(/whose weights have changed since/);
  rmSync(pretrained, { recursive: true });
  expect(load).toThrow(/which is gone/);
});

test("loadStateDict still takes a checkpoint's weights", async () => {
  const pretrained = copyOfBase();
  const [{ model, ckptPath }, fresh] = [await tuned({ pretrained }), new CausalLM({ pretrained, lora })];
  fresh.loadStateDict(Object.fromEntries(weightsIn(ckptPath)));
  expect(weightsOf(fresh)).toEqual(weightsOf(model));
});

test("loadModel opens a classifier's adapters and head, and reads the base", async () => {
  const path = join(temporaryFolder(), "texts.csv");
  writeFileSync(path, `text,label\n${"good,yes\nbad,no\n".repeat(4)}`);
  const model = new TextClassifier({
    pretrained: fileURLToPath(new URL("../fixtures/tasks/bert", import.meta.url)),
    lora,
  });
  const trainer = makeTrainer();
  await trainer.fit(model, new LabeledTextData({ path, valShare: 0, batchSize: 4 }));
  const ckptPath = trainer.saveCheckpoint(join(temporaryFolder(), "fit.safetensors"));
  expect(namesIn(ckptPath).filter((name) => !/lora_|classifier|pooler/.test(name))).toEqual([]);
  expect(await (await loadModel(ckptPath)).predict(["good"])).toEqual(await model.predict(["good"]));
});
