// The forms in which Lightning's guides, and its Gaudi guide above all, write things.
import { readFileSync } from "node:fs";
import { join } from "node:path";
import * as tf from "@tensorflow/tfjs";
import * as trencadis from "trencadis";
import { DeviceStatsMonitor, ModelCheckpoint } from "trencadis/callbacks";
import { beforeEach, describe, expect, test, vi } from "vitest";
import { batchesOf, captureNotices, makeTrainer, ones, Probe, probeWith, temporaryFolder, watch } from "./helpers.js";

const { DataModule, HPUAccelerator, HPUDeepSpeedStrategy, HPUParallelStrategy, HPUPrecisionPlugin, optim } = trencadis;
const notices = captureNotices();
let warn;
beforeEach(() => {
  warn = vi.spyOn(console, "warn").mockImplementation(() => {});
  return () => warn.mockRestore();
});

test("a module's own loaders serve each call, unless the call gives data", async () => {
  const model = probeWith({ trainDataloader: () => batchesOf(2), valDataloader: () => batchesOf(5) });
  const trainer = makeTrainer();
  await trainer.fit(model);
  expect([model.value, trainer.callbackMetrics.val_loss]).toEqual([-2, 5]);
  expect((await trainer.validate(model)).val_loss).toBe(5);
  expect((await trainer.validate(model, { dataloaders: batchesOf(7) })).val_loss).toBe(7);
  await expect(trainer.test(model)).rejects.toThrow(/testDataloader\(\) method/);
});

test.each([
  [[batchesOf(2), batchesOf(5)]],
  [[{ trainDataloaders: batchesOf(2), valDataloaders: batchesOf(5), ckptPath: null }]],
])("fit takes its loaders as in Lightning: case %#", async (data) => {
  const [model, trainer] = [new Probe(), makeTrainer()];
  await trainer.fit(model, ...data);
  expect([model.value, trainer.callbackMetrics.val_loss]).toEqual([-2, 5]);
});

test("one plugin or callback needs no list, and Lightning's defaults may be spelt out", async () => {
  const trainer = makeTrainer({
    ...{ accelerator: "HPU", devices: "1", numNodes: 1, maxSteps: -1, maxTime: null, overfitBatches: 0 },
    ...{ deterministic: true, benchmark: false, inferenceMode: true, enableModelSummary: true, numSanityValSteps: -1 },
    plugins: new HPUPrecisionPlugin({ precision: "bf16-mixed" }),
    callbacks: new DeviceStatsMonitor(),
  });
  const sanity = watch(trainer, "sanityCheckStart", ({ batches }) => batches);
  await trainer.fit(new Probe(), { train: ones(2), val: ones(3) });
  expect([trainer.globalStep, sanity, trainer.precisionPlugin.precision]).toEqual([2, [3], "bf16-mixed"]);
  expect(trainer.callbackMetrics).toHaveProperty("device/InUse");
  expect(notices()).toMatch(/weight/);
  expect(makeTrainer({ maxEpochs: -1 }).settings.maxEpochs).toBeUndefined();
});

test.each([
  [/numNodes is 2.*Start 4 with mpirun/, { devices: 2, numNodes: 2 }],
  [/each rank normalizes its own batch/, { syncBatchnorm: true }],
  [
    /devices is 2.*parallelDevices makes it 3/,
    { devices: 2, strategy: new HPUParallelStrategy({ parallelDevices: 3 }) },
  ],
])("what cannot be had is refused: %s", (message, options) => {
  expect(() => makeTrainer({ accelerator: "hpu", ...options })).toThrow(message);
});

test.each([
  [{ zeroOptimization: true, stage: 1 }, 1, 1],
  [{ zeroOptimization: true, stage: 3, offloadOptimizer: true, cpuCheckpointing: true }, 3, 1],
  [{ zeroOptimization: false }, 0, 1],
  [{ parallelDevices: 2, tensorParallel: { tpSize: 2 }, dtype: "float", replaceWithKernelInject: true }, 0, 2],
  [{ parallelDevices: ["hpu", "hpu"], config: { tensor_parallel: { tp_size: 2 }, enable_cuda_graph: false } }, 0, 2],
])("HPUDeepSpeedStrategy takes %j", (options, stage, ranks) => {
  const plugins = [new trencadis.DeepSpeedPrecisionPlugin({ precision: "bf16-mixed" })];
  const { strategy } = makeTrainer({
    accelerator: new HPUAccelerator(),
    strategy: new HPUDeepSpeedStrategy(options),
    plugins,
  });
  expect([strategy.stage, strategy.worldSize, strategy.tensorSize]).toEqual([stage, ranks, ranks]);
  if (options.offloadOptimizer) expect(warn.mock.calls.join()).toMatch(/no effect here: offloadOptimizer/);
});

test("HPUProfiler takes a filename, and times what lies between start and stop", async () => {
  const dirpath = temporaryFolder();
  const profiler = new trencadis.HPUProfiler({ dirpath, filename: "perf-logs" });
  const model = probeWith({
    onTrainBatchStart: () => profiler.start("mine"),
    onTrainBatchEnd: () => profiler.stop("mine"),
  });
  await makeTrainer({ profiler }).fit(model, ones(2));
  const { traceEvents } = JSON.parse(readFileSync(join(dirpath, "fit-perf-logs.json"), "utf8"));
  expect(traceEvents.filter(({ name }) => name === "mine")).toHaveLength(2);
});

describe("schedulers", () => {
  const halving = (optimizer) => new optim.ExponentialLR(optimizer, { gamma: 0.5, interval: "step" });
  async function rates(model) {
    const trainer = makeTrainer();
    const seen = watch(trainer, "beforeOptimizerStep", ({ optimizer }) => optimizer.paramGroups[0].lr);
    await trainer.fit(model, { train: ones(3), val: ones(1) });
    return seen;
  }
  const configured = (form) =>
    probeWith({
      configureOptimizers() {
        return form(new optim.SGD(this.parameters(), { lr: 1 }));
      },
    });

  test.each([
    (optimizer) => [[optimizer], [halving(optimizer)]],
    (optimizer) => ({ optimizer, lrScheduler: halving(optimizer) }),
    (optimizer) => ({
      optimizer,
      lrScheduler: { scheduler: new optim.ExponentialLR(optimizer, { gamma: 0.5 }), interval: "step" },
    }),
    (optimizer) => ({
      optimizer,
      scheduler: [halving(optimizer), new optim.ReduceLROnPlateau(optimizer)],
      monitor: "val_loss",
    }),
  ])("configureOptimizers may return form %#", async (form) => {
    expect(await rates(configured(form))).toEqual([1, 0.5, 0.25]);
  });

  test("of an earlier fit let go of an optimizer that the module keeps", async () => {
    const model = new Probe();
    model.optimizer = new optim.SGD(model.parameters(), { lr: 1 });
    model.configureOptimizers = () => ({ optimizer: model.optimizer, scheduler: halving(model.optimizer) });
    expect([await rates(model), await rates(model)]).toEqual(Array(2).fill([1, 0.5, 0.25]));
  });

  test("that are made but not returned are reported", async () => {
    await rates(configured((optimizer) => (halving(optimizer), optimizer)));
    expect(notices()).toMatch(/ExponentialLR was made but never stepped/);
  });
});

test("settings and methods that would have no effect are reported", async () => {
  class Data extends DataModule {
    trainDataloader = () => ones(1);
    valDataLoader() {}
    prepareData() {}
  }
  const loose = tf.variable(tf.scalar(1));
  const model = probeWith({ configureOptimizers: () => new optim.SGD([model.weight, loose]) });
  await makeTrainer({ gradientClipAlgorithm: "value", minEpochs: 2 }).fit(model, new Data());
  await makeTrainer({ checkValEveryNEpoch: 2 }).fit(new Probe(), { train: ones(1), val: ones(1) });
  new ModelCheckpoint({ mode: "max" });
  for (const message of [
    /clips nothing/,
    /before minEpochs/,
    /Did you mean "valDataloader"/,
    /calls Data.prepareData/,
    /mode has no/,
  ]) {
    expect(warn.mock.calls.join()).toMatch(message);
  }
  expect(notices()).toMatch(/Checkpoints will not hold #1[^]*never validated/);
});
