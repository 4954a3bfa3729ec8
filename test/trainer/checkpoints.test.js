import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import * as tf from "@tensorflow/tfjs";
import fc from "fast-check";
import * as trencadis from "trencadis";
import { describe, expect, test } from "vitest";
import {
  batchesOf,
  callbackWith,
  captureNotices,
  makeTrainer,
  MemoryLogger,
  ones,
  Probe,
  temporaryFolder,
  watch,
  weightsOf,
} from "./helpers.js";
import { makeJob } from "./job.js";

const { Callback, CheckpointIO, loadSafetensors, saveSafetensors } = trencadis;
const notices = captureNotices();

class LossTotal extends Callback {
  total = tf.scalar(0);
  onValidationEnd({ metrics }) {
    this.total = tf.add(this.total, metrics.val_loss);
  }
  stateDict() {
    return { total: this.total };
  }
  loadStateDict({ total }) {
    this.total = tf.clone(total);
  }
}

describe("a resumed fit equals an uninterrupted one bit for bit", () => {
  async function runJob({ stock, streamed, ...options }, { seed, ckptPath, saver = new Callback() }) {
    const { module, data } = makeJob(trencadis, { seed, stock });
    const [logger, total] = [new MemoryLogger(), new LossTotal()];
    const trainer = makeTrainer({
      maxEpochs: 3,
      logger,
      callbacks: [total, saver],
      defaultRootDir: temporaryFolder(),
      ...options,
    });
    function* noisy() {
      for (let batch = 0; batch < 8; batch++) yield { xs: tf.randomNormal([4, 4]), ys: tf.randomNormal([4, 1]) };
    }
    await trainer.fit(module, { ...data, ...(streamed && { train: noisy }), ckptPath });
    const { lr } = trainer.optimizers[0].paramGroups[0];
    return {
      weights: weightsOf(module),
      lr,
      total: total.total.arraySync(),
      metrics: trainer.callbackMetrics,
      step: trainer.globalStep,
    };
  }

  test.each([
    {},
    { accumulateGradBatches: 3, valCheckInterval: 4, gradientClipVal: 0.5 },
    { accumulateGradBatches: 3, streamed: true },
    { stock: true },
    { precision: "bf16-mixed" },
    { precision: "16-mixed" },
    { precision: "fp8", accelerator: "hpu", accumulateGradBatches: 3 },
  ])("from any hook, with %o", async (options) => {
    const folder = temporaryFolder();
    const paths = [];
    const saveAt = (...counts) => {
      let calls = 0;
      return ({ trainer }) => {
        if (counts.includes(++calls)) paths.push(trainer.saveCheckpoint(join(folder, `${paths.length}.safetensors`)));
      };
    };
    const saver = callbackWith({
      onTrainBatchEnd: saveAt(4, 16),
      onValidationEnd: saveAt(2),
      onTrainEpochEnd: saveAt(2),
    });
    const whole = await runJob(options, { seed: 1, saver });
    expect(paths).toHaveLength(4);
    // Another seed shows that the weights, the data order and the random state all come from the file.
    for (const ckptPath of paths) expect(await runJob(options, { seed: 2, ckptPath }), ckptPath).toEqual(whole);
  });
});

test("an end-of-epoch checkpoint resumes with the next epoch and its rate", async () => {
  const defaultRootDir = temporaryFolder();
  const request = {
    train: ones(2),
    scheduler: (optimizer) => new trencadis.optim.ExponentialLR(optimizer, { gamma: 0.5 }),
  };
  await makeTrainer({ defaultRootDir, enableCheckpointing: true }).fit(new Probe(), request);
  const trainer = makeTrainer({ defaultRootDir, maxEpochs: 2 });
  const starts = watch(trainer, "trainEpochStart", ({ epoch }) => [epoch, trainer.optimizers[0].paramGroups[0].lr]);
  await trainer.fit(new Probe(), { ...request, ckptPath: "last" });
  expect(starts).toEqual([[1, 0.5]]);
});

test("an abort saves a checkpoint that the fit resumes from", async () => {
  const controller = new AbortController();
  const trainer = makeTrainer({ defaultRootDir: temporaryFolder(), enableCheckpointing: true });
  trainer.on("trainBatchEnd", ({ batchIndex }) => batchIndex === 1 && controller.abort());
  const train = batchesOf(1, 10, 100, 1000);
  await trainer.fit(new Probe(), { train, signal: controller.signal });
  const ckptPath = join(trainer.logDir, "checkpoints", "last.safetensors");
  expect(notices()).toContain(`Interrupted at step 2. Resume from ${ckptPath}`);
  const module = new Probe();
  await makeTrainer().fit(module, { train, ckptPath });
  expect(module.value).toBe(-1111);
});

test("a checkpoint of format 1 still opens, and resumes to the weights that it led to when it was written", async () => {
  const fixture = (name) => fileURLToPath(new URL(`../fixtures/checkpoints/${name}`, import.meta.url));
  const { module, data } = makeJob(trencadis, { seed: 9 });
  // The release that wrote it drew its masks with tf.dropout.
  module.dropout.call = (x, { training }) => (training ? tf.dropout(x, module.dropout.rate) : tf.clone(x));
  const trainer = makeTrainer({ maxEpochs: 2, accumulateGradBatches: 2 });
  await trainer.fit(module, { ...data, ckptPath: fixture("version-1.safetensors") });
  const expected = JSON.parse(readFileSync(fixture("version-1-final-weights.json"), "utf8"));
  for (const [name, values] of Object.entries(weightsOf(module))) {
    expect(values, name).toEqual(expected[name].map((value) => expect.closeTo(value, 4)));
  }
  expect([trainer.globalStep, module.seen]).toEqual([8, [3, 4, 5, 6, 7]]);
});

test("any state survives the file", () => {
  const path = join(temporaryFolder(), "state.safetensors");
  const key = fc.oneof(fc.constantFrom("$tensor", "$number", "$$", "a/b", "a", "b", ""), fc.string());
  const { state } = fc.letrec((tie) => ({
    value: fc.oneof(
      { maxDepth: 3 },
      fc.double(),
      fc.string(),
      fc.constantFrom(null, true, NaN, -0, -Infinity),
      fc.float32Array({ noNaN: true, maxLength: 3 }),
      fc.array(tie("value"), { maxLength: 3 }),
      tie("state"),
    ),
    state: fc.dictionary(key, tie("value"), { maxKeys: 4, noNullPrototype: true }),
  }));
  const property = fc.property(state, (saved) => {
    new CheckpointIO().saveCheckpoint({ weights: {}, state: saved }, path);
    expect(new CheckpointIO().loadCheckpoint(path).state).toEqual(saved);
  });
  fc.assert(property, { seed: 1, numRuns: 60 });
});

describe("with a saved fit", () => {
  async function savedFit(options) {
    const [trainer, path] = [makeTrainer(options), join(temporaryFolder(), "fit.safetensors")];
    await trainer.fit(new Probe(), batchesOf(3));
    return { trainer, path: trainer.saveCheckpoint(path) };
  }

  test("weights are stored under their plain names, and serve evaluation without the rest", async () => {
    const { trainer, path } = await savedFit();
    expect(loadSafetensors(path).tensors.weight.arraySync()).toBe(-3);
    trainer.saveCheckpoint(path, { weightsOnly: true });
    const module = new Probe();
    await makeTrainer().validate(module, { val: ones(1), ckptPath: path });
    expect(module.value).toBe(-3);
    await expect(makeTrainer().fit(module, { train: ones(1), ckptPath: path })).rejects.toThrow(/holds weights only/);
  });

  test.each([
    [{ "trencadis.checkpoint_version": "3" }, /format 3.*Upgrade/],
    [{ "trencadis.state": "{" }, /damaged/],
    [{ "trencadis.state": "{}" }, /damaged at "progress"/],
    [{ "trencadis.state": '{"a":{"$tensor":"gone"}}' }, /"gone" is missing/],
    [{ "trencadis.state": "[".repeat(99) + "]".repeat(99) }, /nested more than 64/],
  ])("a bad file is refused by name: case %#", async (changes, message) => {
    const { path } = await savedFit();
    const { tensors, metadata } = loadSafetensors(path);
    saveSafetensors(path, tensors, { ...metadata, ...changes });
    const error = await makeTrainer()
      .fit(new Probe(), { train: ones(1), ckptPath: path })
      .catch((thrown) => thrown);
    expect(error.message).toMatch(message);
    expect(error.message).toContain(path);
  });

  test("a write error reaches the caller", async () => {
    const { trainer, path } = await savedFit();
    writeFileSync(`${path}.file`, "");
    expect(() => trainer.saveCheckpoint(join(`${path}.file`, "last.safetensors"))).toThrow(/last\.safetensors/);
  });

  test("a CheckpointIO plugin does the storing", async () => {
    class Renaming extends CheckpointIO {
      saveCheckpoint = (checkpoint, path) => super.saveCheckpoint(checkpoint, `${path}.mine`);
      loadCheckpoint = (path) => super.loadCheckpoint(`${path}.mine`);
    }
    const plugins = [new Renaming()];
    const { path } = await savedFit({ plugins });
    const module = new Probe();
    await expect(makeTrainer().validate(module, { val: ones(1), ckptPath: path })).rejects.toThrow(/fit\.safetensors/);
    await makeTrainer({ plugins }).validate(module, { val: ones(1), ckptPath: path });
    expect(module.value).toBe(-3);
  });
});
