import { writeFileSync } from "node:fs";
import { join } from "node:path";
import * as tf from "@tensorflow/tfjs";
import { DataLoader, DeepSpeedStrategy, nn, optim } from "trencadis";
import { expect, onTestFinished, test, vi } from "vitest";
import { captureNotices, makeTrainer, ones, Probe, probeWith, temporaryFolder, watch } from "../trainer/helpers.js";

captureNotices();

const trainerWith = (config, options) => makeTrainer({ strategy: new DeepSpeedStrategy({ config }), ...options });

test("a usual ds_config.json sets the Trainer up, and its idle keys are named", async () => {
  const warn = vi.spyOn(console, "warn").mockImplementation(() => {});
  onTestFinished(() => warn.mockRestore());
  const path = join(temporaryFolder(), "ds_config.json");
  const config = {
    train_batch_size: 24,
    train_micro_batch_size_per_gpu: 4,
    gradient_accumulation_steps: "auto",
    gradient_clipping: 0.5,
    fp16: { enabled: true, loss_scale: 0, initial_scale_power: 10 },
    zero_optimization: { stage: 3, overlap_comm: true, offload_param: { device: "none" } },
    flops_profiler: { enabled: false },
  };
  writeFileSync(path, `\ufeff${JSON.stringify(config, null, 1).replaceAll("\n", "\r\n")}`, "utf16le");
  const { settings, strategy, precisionPlugin } = trainerWith(path, { devices: 2 });
  expect(settings).toMatchObject({ accumulateGradBatches: 3, gradientClipVal: 0.5 });
  expect([strategy.stage, precisionPlugin.precision, precisionPlugin.lossScale]).toEqual([3, "16-mixed", 1024]);
  expect(warn.mock.calls.join()).toMatch(/no effect here: zero_optimization.overlap_comm\./);
});

test.for([
  ["WarmupLR", { warmup_max_lr: 2 }, [0, 0, 1, Math.log2(3), 2, 2, 2]],
  ["WarmupDecayLR", { warmup_type: "linear", warmup_max_lr: 1, total_num_steps: 8 }, [0, 0, 0.25, 0.5, 0.75, 1, 0.75]],
  ["WarmupCosineLR", { warmup_type: "linear", cos_min_ratio: 0 }, [0, 0, 0.25, 0.5, 0.75, 0.75, 0.25]],
])("the config's optimizer follows its %s", async ([type, params, expected]) => {
  const scheduler = { type, params: { warmup_num_steps: 4, ...params } };
  const trainer = trainerWith({ optimizer: { type: "Adam", params: { lr: 1 } }, scheduler });
  const rates = watch(trainer, "beforeOptimizerStep", ({ optimizer }) => optimizer.paramGroups[0].lr);
  await trainer.fit(new Probe(), ones(7));
  expect(trainer.optimizers[0]).toBeInstanceOf(optim.AdamW);
  expect(rates).toEqual(expected.map((rate) => expect.closeTo(rate, 9)));
});

const sgd = { optimizer: { type: "SGD" } };
const batchesOfTwo = new DataLoader([{ xs: 1 }], { batchSize: 2 });

test.for([
  [
    /"zero_optimization.offload_optimizer" is not supported/,
    { zero_optimization: { offload_optimizer: { device: "cpu" } } },
  ],
  [/"gradient_cliping" is not supported. Did you mean "gradient_clipping"/, { gradient_cliping: 1 }],
  [/zero_optimization.stage is 4/, { zero_optimization: { stage: 4 } }],
  [/only dynamic loss scaling/, { fp16: { enabled: true, loss_scale: 128 } }],
  [/only Adam, AdamW and SGD/, { optimizer: { type: "Lamb" } }],
  [/both bf16 and fp16/, { fp16: { enabled: true }, bf16: { enabled: true } }],
  [/train_batch_size is 9.*2 data-parallel ranks/, { train_batch_size: 9 }, { devices: 2 }],
  [/needs a multiple of 2 devices, not 3/, { tensor_parallel: { autotp_size: 2 } }, { devices: 3 }],
  [/precision is 32-true, but the DeepSpeed config makes it bf16/, { bf16: { enabled: true } }, { precision: 32 }],
  [/accumulateGradBatches is 2, but/, { gradient_accumulation_steps: 4 }, { accumulateGradBatches: 2 }],
  [/batchSize is 2, but the DeepSpeed config makes it 4/, { train_micro_batch_size_per_gpu: 4 }],
  [/name the optimizer/, sgd, {}, { optimizer: (parameters) => new optim.SGD(parameters) }],
])("refuses with %s", async ([message, config, options, fitOptions]) => {
  await expect(async () => trainerWith(config, options).fit(new Probe(), batchesOfTwo, fitOptions)).rejects.toThrow(
    message,
  );
});

test("strategies are chosen by Lightning's names, and by the number of devices", () => {
  const nameOf = (options) => makeTrainer({ devices: 2, ...options }).strategy.name;
  expect([nameOf(), nameOf({ accelerator: "hpu" })]).toEqual(["ddp", "hpu_parallel"]);
  for (const strategy of ["hpu_ddp", "hpu_parallel", "hpu_deepspeed"]) {
    expect(nameOf({ accelerator: "hpu", strategy })).toBe(strategy);
    expect(() => nameOf({ strategy })).toThrow(/needs accelerator "hpu"/);
  }
  const stageOf = (strategy) => makeTrainer({ strategy }).strategy.stage;
  expect(["deepspeed", "deepspeed_stage_1", "deepspeed_stage_3"].map(stageOf)).toEqual([2, 1, 3]);
});

test("activationCheckpointing runs the named modules again in the backward pass", async () => {
  let calls = 0;
  const block = Object.assign(new nn.Module(), {
    weight: tf.variable(tf.scalar(1)),
    forward: (xs) => (calls++, tf.mul(xs, block.weight)),
  });
  const model = probeWith({ block, trainingStep: ({ xs }) => tf.mean(block.forward(xs)) });
  await makeTrainer({ activationCheckpointing: "block" }).fit(model, ones(1));
  expect([calls, block.weight.arraySync()]).toEqual([2, 0]);
});

async function groupsSeen(config, model, steps = 1, options = {}) {
  const trainer = trainerWith(config);
  const seen = watch(trainer, "beforeOptimizerStep", ({ optimizer }) =>
    optimizer.paramGroups.map((group) => ({ ...group })),
  );
  await trainer.fit(model, ones(steps), options);
  return seen;
}
const ratesOf = async (...parameters) => (await groupsSeen(...parameters)).map(([{ lr }]) => lr);
const close = (...values) => values.map((value) => expect.closeTo(value, 9));

test.for(["AdamW", "Adam"])('"auto" takes the settings of each group of the run\'s %s', async (type) => {
  const model = probeWith({
    other: tf.variable(tf.scalar(0)),
    configureOptimizers() {
      const groups = [{ match: "other", lr: 3e-5, weightDecay: 0 }];
      return new optim[type](this.parameters(), { lr: 2e-5, weightDecay: 0.1, groups });
    },
  });
  const params = { lr: "auto", weight_decay: "auto", eps: 1e-6 };
  expect((await groupsSeen({ optimizer: { type: "AdamW", params } }, model))[0]).toMatchObject([
    { lr: 2e-5, weightDecay: 0.1, eps: 1e-6 },
    { lr: 3e-5, weightDecay: 0, eps: 1e-6 },
  ]);
});

test('"auto" takes the run\'s rate, warm-up, accumulation and precision', async () => {
  const params = { warmup_max_lr: "auto", warmup_num_steps: "auto", warmup_type: "linear" };
  const config = { scheduler: { type: "WarmupLR", params } };
  expect(await ratesOf(config, new Probe(), 4)).toEqual([0, 0, 0.5, 1]);
  const scheduler = (optimizer) => new optim.WarmupCosineLR(optimizer, { warmupSteps: 4 });
  expect(await ratesOf(config, new Probe(), 6, { scheduler })).toEqual([0, 0, 0.25, 0.5, 0.75, 1]);
  const batching = { train_batch_size: 8, gradient_accumulation_steps: "auto", train_micro_batch_size_per_gpu: "auto" };
  const fp16 = { enabled: "auto", initial_scale_power: 4 };
  const trainer = trainerWith({ ...batching, fp16 }, { accumulateGradBatches: 4, precision: "16-mixed" });
  expect([trainer.strategy.preset.batchSize, trainer.precisionPlugin.lossScale]).toEqual([2, 16]);
});

test("absent keys have DeepSpeed's defaults, and a cosine stays down after its end", async () => {
  const schedule = (type, params) =>
    ratesOf({ scheduler: { type, params: { warmup_num_steps: 2, ...params } } }, new Probe(), 8);
  expect((await schedule("WarmupLR")).at(-1)).toBe(0.001);
  expect((await schedule("WarmupCosineLR", { total_num_steps: 4 })).slice(-3)).toEqual(close(1e-4, 1e-4, 1e-4));
  expect(trainerWith({ fp16: { enabled: true } }).precisionPlugin.stateDict().lossScaler.growth_interval).toBe(1000);
});

test("without bias correction, Adam's first step is lr (1 - beta1) / sqrt(1 - beta2)", async () => {
  const model = new Probe();
  await trainerWith({ optimizer: { type: "FusedAdam", params: { lr: 1, bias_correction: false } } }).fit(
    model,
    ones(1),
  );
  expect(model.value).toBeCloseTo(-0.1 / Math.sqrt(0.001), 4);
});

test("comments and keys that change no number load", () => {
  const { strategy, precisionPlugin } = trainerWith({
    _comment: "mine",
    timers: { throughput: { enabled: true } },
    activation_checkpointing: { partition_activations: true },
    bfloat16: { enabled: true, "//": "the older name" },
    zero_optimization: { stage: 3, max_live_parameters: 1e9, param_persistence_threshold: 1e4 },
  });
  expect([strategy.stage, precisionPlugin.precision]).toEqual([3, "bf16-mixed"]);
});
