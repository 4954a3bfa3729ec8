import { existsSync, readdirSync, writeFileSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import fc from "fast-check";
import { ModelCheckpoint } from "trencadis/callbacks";
import { expect, test } from "vitest";
import { scratchFolder } from "../io/scratch.js";
import { batches, capturePrinted, fit, Scripted } from "./scripted.js";

const printed = capturePrinted();
const names = (folder) =>
  readdirSync(folder)
    .map((name) => basename(name, ".safetensors"))
    .sort();

async function savedBy(options, losses, trainerOptions) {
  const dirpath = scratchFolder();
  await fit(new Scripted(losses), { callbacks: [new ModelCheckpoint({ dirpath, ...options })], ...trainerOptions });
  return names(dirpath);
}

test("after NaN, 0.5 and 0.7, best restores the second epoch and last the third", async () => {
  const model = new Scripted([NaN, 0.5, 0.7]);
  const start = model.layer.bias.dataSync()[0];
  const checkpoint = new ModelCheckpoint({ monitor: "val_loss" });
  const trainer = await fit(model, { callbacks: [checkpoint] });
  expect(checkpoint.bestModelScore).toBe(0.5);
  expect(names(join(trainer.logDir, "checkpoints"))).toEqual(["epoch=1-step=4", "last"]);
  // The bias falls by the learning rate in each step: 1, 1, 0.5, 0.5, 0.25, 0.25.
  for (const [ckptPath, fall] of [
    ["best", 3],
    [checkpoint.lastModelPath, 3.5],
  ]) {
    await trainer.validate(model, batches(1), { ckptPath });
    expect(start - model.layer.bias.dataSync()[0]).toBeCloseTo(fall, 5);
  }
  expect(checkpoint.bestModelScore).toBe(0.5);
});

test("with nothing monitored the last checkpoint is written, also when the fit ends in mid-epoch", async () => {
  const trainer = await fit(new Scripted(), { maxSteps: 1 });
  expect(names(join(trainer.logDir, "checkpoints"))).toEqual(["last"]);
});

test("the files that remain are those of the best scores", async () => {
  const keepsBest = async (losses, saveTopK, mode) => {
    const best = losses.toSorted((a, b) => (mode === "min" ? a - b : b - a)).slice(0, saveTopK);
    const saved = await savedBy(
      { monitor: "val_loss", filename: "{val_loss:.1f}", saveTopK, mode, saveLast: false },
      losses,
    );
    expect(saved).toEqual(best.map((loss) => `val_loss=${loss}.0`).sort());
  };
  const losses = fc.uniqueArray(fc.nat(9), { minLength: 1, maxLength: 5 });
  await fc.assert(fc.asyncProperty(losses, fc.integer({ min: 1, max: 3 }), fc.constantFrom("min", "max"), keepsBest), {
    seed: 5,
    numRuns: 12,
  });
});

test("checkpoints can follow steps, epochs or time", async () => {
  const everything = { saveTopK: -1, filename: "{step}", saveLast: false };
  expect(await savedBy({ everyNTrainSteps: 3, saveTopK: 2, filename: "{step:02d}" }, [], { maxEpochs: 6 })).toEqual([
    "last",
    "step=09",
    "step=12",
  ]);
  expect(await savedBy({ ...everything, everyNEpochs: 2 }, [], { maxEpochs: 4 })).toEqual(["step=4", "step=8"]);
  expect(await savedBy({ ...everything, trainTimeInterval: 1e-9 }, [])).toEqual(["step=1", "step=2"]);
});

test("a fixed name is reused, but a file that was there before is not overwritten", async () => {
  const dirpath = scratchFolder();
  writeFileSync(join(dirpath, "best.safetensors"), "precious");
  await fit(new Scripted([3, 2, 1]), {
    callbacks: [new ModelCheckpoint({ dirpath, monitor: "val_loss", filename: "best" })],
  });
  expect(names(dirpath)).toEqual(["best", "best-v1", "last"]);
});

test("a resumed run inherits the best score and deletes nothing of the earlier run", async () => {
  const losses = [0.5, 0.9, 0.7, 0.125];
  const run = async (maxEpochs, ckptPath) => {
    const checkpoint = new ModelCheckpoint({ monitor: "val_loss" });
    await fit(new Scripted(losses), { callbacks: [checkpoint], maxEpochs }, { ckptPath });
    return checkpoint;
  };
  const first = await run(2);
  expect((await run(3, first.lastModelPath)).bestModelPath).toBe(first.bestModelPath);
  expect((await run(4, first.lastModelPath)).bestModelScore).toBe(0.125);
  expect(existsSync(first.bestModelPath)).toBe(true);
});

test("a metric that is never logged is named, and the work so far is saved", async () => {
  const callbacks = () => [new ModelCheckpoint({ monitor: "val_los" })];
  const error = await fit(new Scripted([1, 1]), { callbacks: callbacks() }).catch((thrown) => thrown);
  expect(error.message).toMatch(/monitors "val_los".*one of: .*val_loss/);
  expect(names(dirname(error.message.split("saved in ")[1]))).toEqual(["last"]);
  await fit(new Scripted(), { callbacks: callbacks(), maxSteps: 1 });
  expect(printed.at(-1)).toMatch(/warning: ModelCheckpoint monitors "val_los"/);
});

test("settings that cannot work are refused", () => {
  expect(() => new ModelCheckpoint({ saveTopK: 0, saveLast: false })).toThrow(/save nothing/);
  expect(() => new ModelCheckpoint({ filename: "{step:x}" })).toThrow(/placeholders/);
});
