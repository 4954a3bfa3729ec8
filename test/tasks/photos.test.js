import { readFileSync } from "node:fs";
import { CNNClassifier, ImageClassifier, ImageFolderData, loadModel, optim, seedEverything } from "trencadis";
import { expect, test } from "vitest";
import { makeTrainer } from "../trainer/helpers.js";
import { capturePrinted, files, TINY_RESNET, writePhotos } from "./helpers.js";

capturePrinted();
const optimizer = (all) => new optim.AdamW(all, { lr: 0.02 });
const weightsOf = (model, prefix = "") =>
  Object.entries(model.stateDict()).flatMap(([name, tensor]) =>
    name.startsWith(prefix) ? [...tensor.dataSync()] : [],
  );

async function setUp() {
  const path = files();
  await writePhotos(path("photos"), 8);
  const fit = async (makeModel, settings, ckptPath) => {
    seedEverything(ckptPath ? 99 : 1);
    const [model, trainer] = [makeModel(), makeTrainer(settings)];
    const datamodule = new ImageFolderData({ path: path("photos"), imageSize: 16, batchSize: 4, valShare: 0.25 });
    await trainer.fit(model, { datamodule, optimizer, ckptPath });
    return { model, trainer };
  };
  return { path, fit };
}

test.each([
  ["ImageClassifier", () => new ImageClassifier({ config: TINY_RESNET })],
  ["CNNClassifier", () => new CNNClassifier({ channels: [4], hiddenSize: 8, dropout: 0 })],
])("%s takes its sizes from a folder, and answers for paths and bytes wherever it is loaded from", async (_, make) => {
  const { path, fit } = await setUp();
  const { model, trainer } = await fit(make, { maxEpochs: 10 });
  expect(trainer.callbackMetrics).toMatchObject({ val_acc: 1, val_f1: 1 });
  const images = [path("photos/red/0.JPG"), readFileSync(path("photos/blue/1.png"))];
  const answers = await model.predict(images);
  expect(answers.map(({ label, scores }) => [label, ...Object.keys(scores)])).toEqual([
    ["red", "blue", "red"],
    ["blue", "blue", "red"],
  ]);
  model.savePretrained(path("out"));
  for (const source of [trainer.saveCheckpoint(path("last.safetensors")), path("out")]) {
    expect(await (await loadModel(source)).predict(images)).toEqual(answers);
  }
  await expect(model.predict([Buffer.from("text")])).rejects.toThrow(/Image 1 is not an image/);
});

test("a frozen backbone keeps its weights and statistics until its epoch, and a resumed fit ends the same", async () => {
  const { path, fit } = await setUp();
  const make = () => new ImageClassifier({ config: TINY_RESNET, unfreezeAtEpoch: 1 });
  seedEverything(1);
  const initial = weightsOf(make(), "resnet");
  const whole = await fit(make, { maxEpochs: 3 });
  expect(weightsOf(whole.model, "resnet")).not.toEqual(initial);
  for (const maxSteps of [2, 3, 4]) {
    const { model, trainer } = await fit(make, { maxEpochs: 3, maxSteps });
    expect(String(weightsOf(model, "resnet")) === String(initial)).toBe(maxSteps <= 3);
    const resumed = await fit(make, { maxEpochs: 3 }, trainer.saveCheckpoint(path("part.safetensors")));
    expect(weightsOf(resumed.model)).toEqual(weightsOf(whole.model));
  }
});
