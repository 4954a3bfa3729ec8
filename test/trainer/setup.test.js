import { mkdirSync, readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import * as tf from "@tensorflow/tfjs";
import * as trencadis from "trencadis";
import { ModelCheckpoint } from "trencadis/callbacks";
import { expect, test, vi } from "vitest";
import { FallbackWatch } from "../../src/trainer/fallback-watch.js";
import * as backend from "../../src/backend/index.js";
import { batchesOf, captureNotices, makeTrainer, ones, Probe, probeWith, temporaryFolder } from "./helpers.js";

const { HPUAccelerator, HPUCheckpointIO, HPUPrecisionPlugin, HPUProfiler, optim, Strategy, Trainer, UsageError } =
  trencadis;
const notices = captureNotices();

test("hpu says in one line that it is emulated, and on which engine", async () => {
  const trainer = makeTrainer({ accelerator: new HPUAccelerator({ generation: "gaudi3" }), precision: "bf16" });
  await trainer.fit(new Probe(), ones(1));
  expect(notices()).toMatch(
    /^Trencadis: bf16-mixed on hpu, with Gaudi3 numerics emulated on the CPU by the \S+ engine.*$/,
  );
  expect(trainer.strategy.name).toBe("hpu_single");
  expect(makeTrainer({ accelerator: "hpu" }).accelerator.generation).toBe("gaudi2");
  expect(Object.keys(trainer.accelerator.getDeviceStats())).toHaveLength(10);
});

test("plugins set the precision and the checkpoint format", () => {
  const plugins = [new HPUPrecisionPlugin({ precision: "bf16-mixed" }), new HPUCheckpointIO()];
  const trainer = makeTrainer({ plugins, precision: "bf16" });
  expect(trainer.precisionPlugin).toBe(plugins[0]);
  expect(trainer.checkpointIO).toBe(plugins[1]);
});

test("a registered strategy is chosen by name, and shards, reduces and decides to stop", async () => {
  class Doubling extends Strategy {
    name = "doubling";
    steps = 0;
    shardBatch = ({ xs }) => ({ xs: tf.slice(xs, 0, 1) });
    reduceGradients({ gradients }) {
      this.steps++;
      return new Map([...gradients].map(([variable, gradient]) => [variable, tf.mul(gradient, 2)]));
    }
    reduceMetrics = (sums) =>
      new Map([...sums].map(([key, { sum, weight }]) => [key, { sum: sum + 9, weight: weight + 1 }]));
    agreeToStop = (wish) => wish || this.steps === 2;
  }
  trencadis.strategyRegistry.register("doubling", () => new Doubling());
  const [module, train] = [new Probe(), batchesOf([1, 50], [2, 50], [3, 50])];
  const before = tf.memory().numTensors;
  const trainer = makeTrainer({ strategy: "doubling" });
  await trainer.fit(module, train);
  expect([module.value, trainer.callbackMetrics.train_loss, tf.memory().numTensors]).toEqual([
    -6,
    (-4 + 9) / 2,
    before,
  ]);
});

test("each fit gets the next version folder, with its metrics and last checkpoint", async () => {
  const root = temporaryFolder();
  mkdirSync(join(root, "version_9"));
  const trainer = new Trainer({ defaultRootDir: root, maxSteps: 2, enableProgressBar: false });
  expect(trainer.logDir).toBe(join(root, "version_10"));
  for (const version of ["version_10", "version_11"]) {
    await trainer.fit(new Probe(), batchesOf(1, 2, 3));
    expect(readFileSync(join(root, version, "metrics.csv"), "utf8")).toBe("step,epoch,train_loss\n1,0,0\n2,0,-2\n");
    expect(readdirSync(join(root, version, "checkpoints"))).toContain("last.safetensors");
  }
});

test("fastDevRun writes nothing", async () => {
  const root = temporaryFolder();
  const trainer = new Trainer({
    defaultRootDir: root,
    fastDevRun: true,
    enableProgressBar: false,
    callbacks: [new ModelCheckpoint()],
  });
  await trainer.fit(new Probe(), { train: ones(3), val: ones(3) });
  expect([trainer.globalStep, readdirSync(root)]).toEqual([1, []]);
});

test("the simple profiler counts hooks and kernels", async () => {
  await makeTrainer({ profiler: "simple" }).fit(new Probe(), ones(3));
  expect(notices()).toMatch(/^trainingStep +3 /m);
  expect(notices()).toMatch(/^Mean +3 /m);
});

test("HPUProfiler writes a Chrome trace in which kernels lie inside their step", async () => {
  const dirpath = temporaryFolder();
  await makeTrainer({ profiler: new HPUProfiler({ dirpath }) }).fit(new Probe(), ones(1));
  const { traceEvents } = JSON.parse(readFileSync(join(dirpath, "fit-trace.json"), "utf8"));
  const [step, kernel] = ["trainingStep", "Mean"].map((name) => traceEvents.find((event) => event.name === name));
  expect(kernel).toMatchObject({ ph: "X", cat: "kernel" });
  expect(kernel.ts).toBeGreaterThan(step.ts);
  expect(kernel.ts + kernel.dur).toBeLessThan(step.ts + step.dur);
});

test("a fallback kernel with a noticeable share of the steps is named once", () => {
  let now = 0;
  const spies = [
    vi.spyOn(console, "warn").mockImplementation(() => {}),
    vi.spyOn(performance, "now").mockImplementation(() => now),
    vi.spyOn(backend, "takeFallbackTimes").mockImplementation(
      () =>
        new Map([
          ["Slow", 300],
          ["Quick", 30],
        ]),
    ),
  ];
  const watch = new FallbackWatch();
  for (let step = 0; step < 10; step++) watch.measure(() => (now += 1000));
  const warnings = spies[0].mock.calls.flat();
  for (const spy of spies) spy.mockRestore();
  expect(warnings).toEqual([expect.stringMatching(/Slow has no native kernel/)]);
});

test("a hook or event that would never fire is pointed out", async () => {
  const warn = vi.spyOn(console, "warn").mockImplementation(() => {});
  await makeTrainer()
    .on("trainBatchEnded", () => {})
    .fit(probeWith({ onValidationEpochEnd() {}, onFitEnd() {} }), ones(1));
  const warnings = warn.mock.calls.flat();
  warn.mockRestore();
  expect(warnings).toEqual([
    expect.stringMatching(/Probe.onValidationEpochEnd is not a hook/),
    expect.stringMatching(/no event "trainBatchEnded". Did you mean "trainBatchEnd"/),
  ]);
});

const fitWith = (options, data = ones(4), module = new Probe()) => makeTrainer(options).fit(module, data);
const withStep = (trainingStep) => fitWith({}, ones(1), probeWith({ trainingStep }));
const plateau = (optimizer) => new optim.ReduceLROnPlateau(optimizer, { monitor: "val_los" });

test.each([
  [/unknown option "maxEpoch". Did you mean "maxEpochs"/, () => fitWith({ maxEpoch: 1 })],
  [/precision is "fp4".*bf16-mixed/, () => fitWith({ precision: "fp4" })],
  [/Unknown accelerator "hpuu". Did you mean "hpu"/, () => fitWith({ accelerator: "hpuu" })],
  [/Unknown strategy "dpp". Did you mean "ddp"/, () => fitWith({ strategy: "dpp" })],
  [/devices is 2/, () => fitWith({ devices: 2, strategy: "single_device" })],
  [/needs accelerator "hpu"/, () => fitWith({ strategy: "hpu_single" })],
  [
    /Set it in one place/,
    () => fitWith({ precision: "32-true", plugins: [new HPUPrecisionPlugin({ precision: "fp8" })] }),
  ],
  [/enableCheckpointing is false, but/, () => fitWith({ callbacks: [new ModelCheckpoint()] })],
  [/10% of 4 batches, which is less than one/, () => fitWith({ limitTrainBatches: "10%" })],
  [/limitTrainBatches is 1.5: expected a whole number/, () => fitWith({ limitTrainBatches: 1.5 })],
  [/does not know its length/, () => fitWith({ limitTrainBatches: 0.5 }, () => ones(4))],
  [/training data has no batches/, () => fitWith({}, [])],
  [/Pass the generator function itself/, () => fitWith({ maxEpochs: 2 }, ones(2).values())],
  [/takes batches/, () => fitWith({}, ones(1)[0])],
  [/unknown option "ckpt_path". Did you mean "ckptPath"/, () => fitWith({}, { train: ones(1), ckpt_path: "x" })],
  [/extends TrainingModule/, () => fitWith({}, ones(1), Probe)],
  [
    /Call model.compile/,
    () => fitWith({}, ones(1), tf.sequential({ layers: [tf.layers.dense({ units: 1, inputShape: [1] })] })),
  ],
  [/needs testStep/, () => makeTrainer().test(new Probe(), ones(1))],
  [/must return the loss/, () => withStep(() => {})],
  [/trainingStep is async/, () => withStep(async () => tf.scalar(1))],
  [/loss of shape \[2\]/, () => withStep(() => tf.ones([2]))],
  [/no trainable parameters|every parameter is frozen/, () => fitWith({}, ones(1), new Probe().freeze())],
  [
    /monitors "val_los".*Did you mean "val_loss"/,
    () => fitWith({}, { train: ones(1), val: ones(1), scheduler: plateau }),
  ],
])("a mistake is explained: %s", async (message, attempt) => {
  const error = await (async () => attempt())().catch((thrown) => thrown);
  expect(error).toBeInstanceOf(UsageError);
  expect(error.message).toMatch(message);
});
