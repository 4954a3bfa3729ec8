import * as tf from "@tensorflow/tfjs";
import { CurrentScaling, DelayedScaling, Logger, nn, optim, PrecisionPlugin } from "trencadis";
import { seedEverything, Trainer, TrainingModule } from "trencadis";
import { PrecisionMonitor } from "trencadis/callbacks";
import { beforeEach, expect, test, vi } from "vitest";
import { scratch } from "../cli/folders.js";

class Rows extends Logger {
  rows = [];
  logMetrics(metrics, step) {
    if (Object.keys(metrics).some((name) => name.startsWith("fp8/"))) this.rows.push({ step, ...metrics });
  }
}

class Net extends TrainingModule {
  hidden = new nn.Linear(4, 8);
  head = new nn.Linear(8, 1);
  trainingStep({ xs }) {
    return tf.mean(tf.square(this.head.forward(tf.dropout(this.hidden.forward(xs), 0.25))));
  }
  validationStep(batch) {
    return this.trainingStep(batch);
  }
  configureOptimizers() {
    return new optim.AdamW(this.parameters(), { lr: 0.01 });
  }
}

const batches = (...rows) =>
  function* () {
    for (const row of rows) yield { xs: tf.tensor2d([row]) };
  };
const PLAIN = batches([1, 2, 3, 4], [0.3, -0.7, 0.1, 0.9], [5, 0.2, -1, 1]);

async function fit({ monitor, plugin, data = { train: PLAIN }, model, ...options }) {
  seedEverything(3);
  const [module, logger] = [model?.() ?? new Net(), new Rows()];
  const trainer = new Trainer({
    plugins: [new PrecisionPlugin({ precision: "fp8", ...plugin })],
    callbacks: monitor ? [new PrecisionMonitor(monitor)] : [],
    enableCheckpointing: false,
    enableProgressBar: false,
    logger,
    defaultRootDir: scratch(),
    ...options,
  });
  await trainer.fit(module, data);
  return { trainer, module, rows: logger.rows };
}

let printed;
beforeEach(() => {
  const spy = vi.spyOn(console, "error").mockImplementation(() => {});
  printed = () => spy.mock.calls.flat().filter((line) => line.startsWith("PrecisionMonitor"));
  return () => spy.mockRestore();
});

test("the figures are those of E4M3 worked out by hand", async () => {
  // At the first scale, 1: 1024 clips to 448, 2^-12 is below half the smallest subnormal, and 17 rounds to 16.
  const input = [1024, 2 ** -12, 17, 0];
  const { rows } = await fit({ monitor: { everyNSteps: 1 }, maxSteps: 2, data: { train: batches(input, input) } });
  const snr = 10 * Math.log10((1024 ** 2 + 17 ** 2) / (576 ** 2 + 1));
  expect(rows[0]).toMatchObject({
    step: 1,
    "fp8/hidden/input_amax": 1024,
    "fp8/hidden/input_scale": 1,
    "fp8/hidden/input_saturated": 0.25,
    "fp8/hidden/input_flushed": 0.25,
    "fp8/hidden/input_snr": expect.closeTo(snr, 3),
  });
  expect(rows[1]).toMatchObject({ "fp8/hidden/input_scale": 448 / 1024, "fp8/hidden/input_saturated": 0 });
  expect(rows[1]["fp8/hidden/output_snr"]).toBeGreaterThan(rows[0]["fp8/hidden/output_snr"] + 10);
  const figures = ["amax", "scale", "saturated", "flushed", "snr"];
  const names = ["input", "weight", "grad_output"].flatMap((tensor) => figures.map((name) => `${tensor}_${name}`));
  expect(Object.keys(rows[0]).filter((name) => name.startsWith("fp8/"))).toEqual(
    [...names, "output_snr"].map((name) => `fp8/hidden/${name}`),
  );
});

test("a sample covers all the batches of its step, and no validation between them", async () => {
  const data = { train: batches([1024, 1, 1, 1], [2, 1, 1, 1]), val: batches([9000, 9000, 9000, 9000]) };
  const { rows } = await fit({
    monitor: { everyNSteps: 1 },
    maxSteps: 1,
    accumulateGradBatches: 2,
    valCheckInterval: 1,
    data,
  });
  expect(rows).toMatchObject([{ step: 1, "fp8/hidden/input_amax": 1024, "fp8/hidden/input_saturated": 0.125 }]);
});

test.each([
  [{ everyNSteps: 3 }, 7, [3, 6]],
  [{}, 5, [2, 4]],
])("%j samples some of %i steps", async (monitor, maxSteps, steps) => {
  const { rows } = await fit({ monitor, maxSteps, logEveryNSteps: 100 });
  expect(rows.map(({ step }) => step)).toEqual(steps);
  expect(printed()).toEqual([]);
});

test.each([
  ["delayed scaling", () => new DelayedScaling({ stochasticRounding: true })],
  ["rowwise scaling", () => new CurrentScaling({ granularity: "rowwise", stochasticRounding: true })],
])("under %s it changes no weight or scale, and keeps no tensor", async (_, recipe) => {
  const run = async (monitor) => {
    const before = tf.memory().numTensors;
    const { trainer, module, rows } = await fit({ monitor, maxSteps: 5, plugin: { recipe: recipe() } });
    expect(rows).toHaveLength(monitor ? 5 : 0);
    const weights = module.parameters().map((parameter) => parameter.arraySync());
    return [weights, trainer.precisionPlugin.stateDict(), tf.memory().numTensors - before];
  };
  expect(await run({ everyNSteps: 1 })).toEqual(await run(undefined));
});

test("it names the dense layers of a stock model", async () => {
  const model = () => {
    const layers = [tf.layers.dense({ units: 4, inputShape: [2] }), tf.layers.dense({ units: 1 })];
    const stock = tf.sequential({ layers });
    stock.compile({ optimizer: "sgd", loss: "meanSquaredError" });
    return stock;
  };
  const data = { train: [{ xs: tf.tensor2d([[3, -5]]), ys: tf.tensor2d([[1]]) }] };
  const { rows } = await fit({ monitor: { everyNSteps: 1 }, maxSteps: 1, model, data });
  expect(rows[0]["fp8/model.layers.0/input_amax"]).toBe(5);
});

test.each([
  [{ precision: "bf16-mixed" }, 6, /no layer ran in FP8.*"bf16-mixed"/],
  [{ exclude: "hidden" }, 6, /no layer ran in FP8.*left in bf16/],
  [{}, 1, /ended at step 1, before any sample/],
])("with %j for %i steps it says once why it logs nothing", async (plugin, maxSteps, reason) => {
  const { rows } = await fit({ monitor: {}, plugin, maxSteps });
  expect(rows).toEqual([]);
  expect(printed()).toEqual([expect.stringMatching(reason)]);
});
