import * as tf from "@tensorflow/tfjs";
import fc from "fast-check";
import { NonFiniteError, nn, optim, TrainingModule } from "trencadis";
import { describe, expect, test } from "vitest";
import {
  batchesOf,
  callbackWith,
  captureNotices,
  makeTrainer,
  MemoryLogger,
  ones,
  Probe,
  probeWith,
  watch,
} from "./helpers.js";

captureNotices();

describe("accumulation", () => {
  test("a short last window averages over the batches that it holds", async () => {
    const known = batchesOf(1, 2, 3, 6, 10);
    for (const train of [known, () => known.values()]) {
      const [trainer, module] = [makeTrainer({ accumulateGradBatches: 4 }), new Probe()];
      await trainer.fit(module, { train });
      expect([trainer.globalStep, module.value]).toEqual([2, -13]);
    }
  });

  test("micro-batches weigh as much as their counted tokens", async () => {
    const module = new Probe();
    const labels = [
      [7, -100, -100],
      [7, 7, 7],
    ].map((row) => tf.tensor2d([row], [1, 3], "int32"));
    const train = batchesOf(8, 4).map((batch, index) => ({ ...batch, ys: labels[index] }));
    await makeTrainer({ accumulateGradBatches: 2 }).fit(module, { train });
    expect(module.value).toBe(-(8 / 4 + (4 * 3) / 4));
  });

  test("a step can state its weight, or skip its batch", async () => {
    const weights = [1, null, 0, 3];
    const module = probeWith({
      trainingStep: (batch, index) =>
        weights[index] === null
          ? null
          : { loss: Probe.prototype.trainingStep.call(module, batch), weight: weights[index] },
    });
    await makeTrainer({ accumulateGradBatches: 4 }).fit(module, { train: batchesOf(8, 100, NaN, 4) });
    expect(module.value).toBe(-5);
  });

  test("any split of a batch gives the gradient of the joined batch", async () => {
    const parts = fc.array(fc.array(fc.integer({ min: -9, max: 9 }), { minLength: 1, maxLength: 5 }), {
      minLength: 1,
      maxLength: 5,
    });
    const property = fc.asyncProperty(parts, async (values) => {
      const module = new Probe();
      await makeTrainer({ accumulateGradBatches: values.length }).fit(module, { train: batchesOf(...values) });
      const joined = values.flat();
      expect(-module.value).toBeCloseTo(joined.reduce((sum, value) => sum + value) / joined.length, 5);
    });
    await fc.assert(property, { seed: 1, numRuns: 30 });
  });

  test("variables that autograd gives the same gradient tensor each accumulate their own", async () => {
    const module = probeWith({
      other: tf.variable(tf.scalar(0)),
      trainingStep: ({ xs }) => tf.mul(tf.addN([module.weight, module.other]), tf.mean(xs)),
    });
    await makeTrainer({ accumulateGradBatches: 2 }).fit(module, { train: batchesOf(2, 4) });
    expect([module.value, module.other.dataSync()[0]]).toEqual([-3, -3]);
  });

  test("the step count, the scheduler and the log advance once for each optimizer step", async () => {
    const logger = new MemoryLogger();
    const trainer = makeTrainer({ accumulateGradBatches: 4, logger });
    const module = probeWith({ trainingStep: () => tf.add(tf.mul(module.weight, 0), 4) });
    await trainer.fit(module, {
      train: ones(8),
      scheduler: (optimizer) => new optim.ExponentialLR(optimizer, { gamma: 0.5, interval: "step" }),
    });
    expect(logger.series("train_loss")).toEqual([
      [1, 4],
      [2, 4],
    ]);
    expect([trainer.globalStep, trainer.optimizers[0].paramGroups[0].lr]).toEqual([2, 0.25]);
  });
});

describe("logging", () => {
  test("an epoch mean weighs batches by their size", async () => {
    const batches = batchesOf([1, 1, 1, 1], [1, 1, 1, 1], [4, 4]);
    const logger = new MemoryLogger();
    const trainer = makeTrainer({ logger });
    const module = probeWith({
      trainingStep(batch) {
        this.log("mean", tf.mean(batch.xs), { onEpoch: true, progBar: true });
        this.log("unweighted", tf.mean(batch.xs), { onStep: false, onEpoch: true, batchSize: 1 });
        return Probe.prototype.trainingStep.call(this, batch);
      },
    });
    await trainer.fit(module, { train: batches, val: batches });
    expect(trainer.callbackMetrics).toMatchObject({
      mean: 1.6,
      mean_epoch: 1.6,
      mean_step: 4,
      unweighted: 2,
      val_loss: 1.6,
    });
    expect(logger.series("mean_epoch")).toEqual([[3, 1.6]]);
    expect(trainer.progressBarMetrics).toEqual({ mean_step: 4, mean_epoch: 1.6, val_loss: 1.6 });
  });

  test("logEveryNSteps thins out step metrics, and the sanity check logs nothing", async () => {
    const logger = new MemoryLogger();
    await makeTrainer({ logger, logEveryNSteps: 2 }).fit(new Probe(), { train: ones(5), val: batchesOf(3) });
    expect(logger.series("train_loss").map(([step]) => step)).toEqual([2, 4]);
    expect(logger.series("val_loss")).toEqual([[5, 3]]);
  });
});

describe("limits", () => {
  test.each([
    [1, 1],
    ["100%", 100],
    ["1%", 1],
    [0.29, 29],
    [500, 100],
  ])("limitTrainBatches %s runs %i of 100", async (limit, steps) => {
    const trainer = makeTrainer({ limitTrainBatches: limit });
    await trainer.fit(new Probe(), { train: ones(100) });
    expect([trainer.globalStep, trainer.estimatedSteps]).toEqual([steps, steps]);
  });

  test.each([
    [{}, [4, 8]],
    [{ valCheckInterval: 1 }, [1, 2, 3, 4, 5, 6, 7, 8]],
    [{ valCheckInterval: "50%" }, [2, 4, 6, 8]],
    [{ valCheckInterval: 3 }, [3, 7]],
    [{ valCheckInterval: 5 }, [5]],
    [{ checkValEveryNEpoch: 2 }, [8]],
    [{ limitValBatches: 0 }, []],
    [{ maxSteps: 6 }, [4, 6]],
    [{ maxSteps: 4 }, [4]],
    [{ fastDevRun: 2 }, [2]],
  ])("with %o, two epochs of four batches validate after steps %j", async (options, expected) => {
    const trainer = makeTrainer({ maxEpochs: 2, ...options });
    const steps = watch(trainer, "validationEnd");
    await trainer.fit(new Probe(), { train: ones(4), val: ones(3) });
    expect(steps).toEqual(expected);
  });

  test("maxTime ends endless data", async () => {
    const trainer = makeTrainer({ maxTime: 0.02 });
    const reasons = watch(trainer, "fitEnd", ({ reason }) => reason);
    await trainer.fit(new Probe(), function* () {
      for (;;) yield* ones(1);
    });
    expect(reasons).toEqual(["maxTime"]);
  });

  test("shouldStop waits for minSteps", async () => {
    const trainer = makeTrainer({ minSteps: 3 });
    trainer.once("trainBatchEnd", () => (trainer.shouldStop = true));
    await trainer.fit(new Probe(), ones(8));
    expect(trainer.globalStep).toBe(3);
  });
});

describe("optimization", () => {
  test.each([
    ["norm", [-0.6, -0.8]],
    ["value", [-1, -1]],
  ])("clips by %s", async (gradientClipAlgorithm, expected) => {
    const module = probeWith({
      other: tf.variable(tf.scalar(0)),
      trainingStep: () => tf.add(tf.mul(module.weight, 3), tf.mul(module.other, 4)),
    });
    await makeTrainer({ gradientClipVal: 1, gradientClipAlgorithm }).fit(module, ones(1));
    expect([module.value, module.other.dataSync()[0]]).toEqual(expected.map((value) => expect.closeTo(value, 6)));
  });

  test("factories replace configureOptimizers, and an open schedule spans the run", async () => {
    const trainer = makeTrainer({ maxEpochs: 2 });
    const rates = watch(trainer, "beforeOptimizerStep", ({ optimizer }) => optimizer.paramGroups[0].lr);
    await trainer.fit(new Probe(), {
      train: ones(2),
      optimizer: (parameters) => new optim.SGD(parameters, { lr: 2 }),
      scheduler: (optimizer) => new optim.WarmupCosineLR(optimizer),
    });
    expect(rates).toEqual([2, 1 + Math.SQRT1_2, 1, 1 - Math.SQRT1_2].map((rate) => expect.closeTo(rate, 12)));
  });

  test("a plateau scheduler sees each validation once", async () => {
    const trainer = makeTrainer({ maxEpochs: 6, checkValEveryNEpoch: 2 });
    const rates = watch(trainer, "trainEpochEnd", () => trainer.optimizers[0].paramGroups[0].lr);
    const scheduler = (optimizer) => new optim.ReduceLROnPlateau(optimizer, { patience: 0, factor: 0.5 });
    await trainer.fit(new Probe(), { train: ones(1), val: ones(1), scheduler });
    expect(rates).toEqual([1, 1, 1, 0.5, 0.5, 0.25]);
  });

  test("a parameter trains from the moment that a callback unfreezes it", async () => {
    const module = probeWith({
      other: tf.variable(tf.scalar(0)),
      trainingStep: () => tf.add(module.weight, module.other),
    }).freeze("other");
    const callbacks = [callbackWith({ onTrainEpochEnd: () => void module.unfreeze() })];
    await makeTrainer({ maxEpochs: 2, callbacks }).fit(module, ones(2));
    expect([module.value, module.other.dataSync()[0]]).toEqual([-4, -2]);
  });

  test("validation runs in eval mode, and gives each part its own mode back", async () => {
    const modes = new Set();
    const module = probeWith({ part: new nn.Dropout().eval() });
    const trainer = makeTrainer({ maxEpochs: 2 });
    for (const name of ["trainBatchEnd", "validationBatchEnd"]) {
      trainer.on(name, () => modes.add(`${name} ${module.training} ${module.part.training}`));
    }
    await trainer.fit(module, { train: ones(1), val: ones(1) });
    expect([...modes]).toEqual(["trainBatchEnd true false", "validationBatchEnd false false"]);
  });
});

describe("a non-finite loss", () => {
  class Logarithm extends TrainingModule {
    scale = tf.variable(tf.scalar(1));
    calls = tf.variable(tf.scalar(0), false);
    trainingStep({ xs }) {
      this.calls.assign(tf.add(this.calls, 1));
      const harmless = tf.exp(tf.log(tf.zeros([1])));
      return tf.mean(tf.add(tf.log(tf.mul(xs, this.scale)), harmless));
    }
    configureOptimizers() {
      return tf.train.sgd(0.25);
    }
  }

  test("names the step and the op, applies nothing, and its replay leaves no trace", async () => {
    const module = new Logarithm();
    const error = await makeTrainer()
      .fit(module, batchesOf(1, [2, -2], 3))
      .catch((thrown) => thrown);
    expect(error).toBeInstanceOf(NonFiniteError);
    expect(error).toMatchObject({ step: 2, op: "Log" });
    expect(error.message).toMatch(/NaN at step 2 .* op Log, with inputs of shape \[2\], was the first to give NaN/);
    expect([module.scale.dataSync()[0], module.calls.dataSync()[0]]).toEqual([0.75, 2]);
  });

  test("blames the batch when the value was already in it", async () => {
    await expect(makeTrainer().fit(new Logarithm(), batchesOf(NaN))).rejects.toThrow(/batch itself holds NaN/);
  });

  test("clipping by norm refuses a non-finite gradient", async () => {
    const module = probeWith({ trainingStep: () => tf.sqrt(module.weight) });
    await expect(makeTrainer({ gradientClipVal: 1 }).fit(module, ones(1))).rejects.toThrow(/gradient of "weight"/);
    expect(module.value).toBe(0);
  });
});

describe("events", () => {
  test("come in order, and async hooks finish before the run goes on", async () => {
    const order = [];
    const names = [
      "setup",
      "fitStart",
      "sanityCheckStart",
      "sanityCheckEnd",
      "trainEpochStart",
      "trainBatchStart",
      "beforeOptimizerStep",
      "trainBatchEnd",
      "validationStart",
      "validationBatchStart",
      "validationBatchEnd",
      "validationEnd",
      "trainEpochEnd",
      "fitEnd",
      "teardown",
    ];
    const hooks = names.map((name, index) => [
      `on${name[0].toUpperCase()}${name.slice(1)}`,
      async () => {
        await new Promise((resolve) => setTimeout(resolve, index % 2 ? 0 : 3));
        order.push(name);
      },
    ]);
    await makeTrainer({ callbacks: [callbackWith(Object.fromEntries(hooks))] }).fit(new Probe(), {
      train: ones(1),
      val: ones(1),
    });
    expect(order).toEqual(names);
  });

  test("an error reaches the hooks and the caller, and the Trainer stays usable", async () => {
    const listeners = process.listenerCount("SIGINT");
    const { random } = Math;
    const trainer = makeTrainer();
    const errors = watch(trainer, "exception", ({ error }) => error.message);
    const broken = probeWith({ trainingStep: () => JSON.parse("{") });
    await expect(trainer.fit(broken, ones(1))).rejects.toThrow(SyntaxError);
    expect([errors.length, process.listenerCount("SIGINT"), Math.random]).toEqual([1, listeners, random]);
    await trainer.fit(new Probe(), ones(2));
    expect(trainer.globalStep).toBe(2);
  });

  test("the event loop gets a turn between steps", async () => {
    const controller = new AbortController();
    const trainer = makeTrainer();
    trainer.once("trainBatchEnd", () => setImmediate(() => controller.abort()));
    await trainer.fit(new Probe(), { train: ones(5), signal: controller.signal });
    expect([trainer.globalStep, trainer.interrupted]).toEqual([1, true]);
  });

  test("an abort ends a fit that is waiting for data", async () => {
    const controller = new AbortController();
    const trainer = makeTrainer();
    async function* stalling() {
      yield* ones(2);
      await new Promise(() => setImmediate(() => controller.abort()));
    }
    await trainer.fit(new Probe(), { train: stalling, signal: controller.signal });
    expect([trainer.globalStep, trainer.interrupted]).toEqual([2, true]);
  });
});
