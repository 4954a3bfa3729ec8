// Everything that is checked on one set of ranks, since starting them is the slow part.
import { readdirSync } from "node:fs";
import { join } from "node:path";
import * as tf from "@tensorflow/tfjs";
import * as trencadis from "trencadis";
import { DeviceStatsMonitor, ThroughputMonitor } from "trencadis/callbacks";
import { checkCollectives } from "./collectives-job.js";
import * as scenarios from "./scenarios.js";

function layoutsOn(devices) {
  const { DeepSpeedStrategy, TensorParallelStrategy } = trencadis;
  const zero = (stage, tensorSize = 1) => ({
    devices,
    replicas: devices / tensorSize,
    strategy: () => {
      const config = { zero_optimization: { stage }, tensor_parallel: { autotp_size: tensorSize, tp_grain_size: 1 } };
      return new DeepSpeedStrategy({ config });
    },
  });
  return {
    ddp: { devices, replicas: devices },
    zero1: zero(1),
    zero2: zero(2),
    zero3: zero(3),
    tensor: { devices, replicas: 1, strategy: () => new TensorParallelStrategy({ grain: 1 }) },
    ...(devices === 4 && { "tensor+ddp": zero(0, 2), "tensor+zero1": zero(1, 2), "tensor+zero3": zero(3, 2) }),
  };
}

const probe = () =>
  Object.assign(new trencadis.TrainingModule(), {
    layer: new trencadis.nn.Linear(1, 1),
    lastSeen: tf.variable(tf.scalar(0), false),
    trainingStep({ xs }) {
      this.lastSeen.assign(tf.mean(xs));
      return tf.mean(this.layer.forward(xs));
    },
    validationStep: ({ xs }) => tf.mean(xs),
    configureOptimizers() {
      return new trencadis.optim.SGD(this.parameters(), { lr: 1 });
    },
  });
const rows = (values) => values.map((value) => ({ xs: [value] }));

/** Runs in which the two ranks do not do the same. */
async function unevenRuns(world, folder) {
  const options = { devices: 2, maxEpochs: 1, logger: false, enableCheckpointing: false, enableProgressBar: false };
  const loader = (values, more) => new trencadis.DataLoader(rows(values), { batchSize: 1, ...more });
  const validate = (values) => new trencadis.Trainer(options).validate(probe(), loader(values));
  const validation = [(await validate([1, 2, 3, 4, 100])).val_loss, (await validate([7])).val_loss];

  const own = new trencadis.Trainer({ ...options, useDistributedSampler: false });
  const model = probe();
  model.layer.weight.assign(tf.fill([1, 1], world.rank));
  await own.fit(model, loader(world.rank === 0 ? [1, 3] : [5, 7, 9]));

  const stopping = new trencadis.Trainer(options);
  stopping.on("trainBatchEnd", () => (stopping.shouldStop = world.rank === 1 && stopping.globalStep === 2));
  await stopping.fit(probe(), loader(Array(10).fill(1)));

  const callbacks = [new DeviceStatsMonitor(), new ThroughputMonitor()];
  const defaultRootDir = join(folder, "runs");
  const logging = new trencadis.Trainer({ devices: 2, maxEpochs: 1, defaultRootDir, callbacks });
  const seen = [];
  logging.on("trainBatchStart", ({ batch }) => batch && seen.push(batch.xs.dataSync()[0]));
  await logging.fit(probe(), loader([0, 1, 2, 3, 4, 5, 6], { shuffle: true, seed: world.rank }));

  return {
    validation,
    ownData: { steps: own.globalStep, weight: model.layer.weight.dataSync()[0], buffer: model.lastSeen.arraySync() },
    stoppedAt: stopping.globalStep,
    logged: { seen, files: readdirSync(defaultRootDir, { recursive: true }).sort(), metrics: logging.callbackMetrics },
  };
}

export default async function job(world, { folder, resumes, saves, isThorough }) {
  const layouts = layoutsOn(world.size);
  const results = { collectives: checkCollectives(world), llama: {}, stock: {}, branching: {}, resumed: {}, bytes: {} };
  for (const [name, layout] of Object.entries(layouts)) {
    results.llama[name] = await scenarios.llama(trencadis, layout);
    if (!isThorough) continue;
    const inTwoParts = (files) => scenarios.llamaInTwoParts(trencadis, layout, folder, files);
    if (resumes[name]) results.resumed[name] = await inTwoParts({ resumeFrom: resumes[name] });
    if (saves[name]) await inTwoParts({ saveAs: saves[name] });
    if (world.size === 2) results.bytes[name] = await scenarios.heldBytes(trencadis, layout);
    if (name.startsWith("tensor")) continue;
    results.stock[name] = await scenarios.stockModel(trencadis, layout);
    results.branching[name] = await scenarios.branching(trencadis, layout);
  }
  results.sending = await scenarios.earlyAndLate(trencadis, world.size, world.size === 3 ? "16-mixed" : "bf16-mixed");
  if (!isThorough || world.size > 2) return results;
  return {
    ...results,
    recomputed: await scenarios.llama(trencadis, layouts.zero3, 2, { activationCheckpointing: "model.layers.*" }),
    bf16: await scenarios.llama(trencadis, layouts.zero3, 2, { precision: "bf16-mixed" }),
    bf16Whole: await scenarios.llama(trencadis, layouts.ddp, 2, { precision: "bf16-mixed" }),
    fp8: await scenarios.fp8Scales(trencadis, layouts.zero3),
    fp8Unreduced: await scenarios.fp8Scales(trencadis, layouts.ddp, 16, { reduceAmax: false }),
    overflow: await scenarios.overflow(trencadis, layouts.zero2),
    ...(await unevenRuns(world, folder)),
  };
}
