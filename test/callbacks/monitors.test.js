import { readFileSync } from "node:fs";
import { join } from "node:path";
import * as tf from "@tensorflow/tfjs";
import { parse } from "csv-parse/sync";
import { nn, resetAccumulatedMemoryStats, Trainer, useEngine } from "trencadis";
import { DeviceStatsMonitor, LearningRateMonitor, ModelSummary, ThroughputMonitor } from "trencadis/callbacks";
import { expect, onTestFinished, test, vi } from "vitest";
import { batches, capturePrinted, fit, Scripted } from "./scripted.js";

const printed = capturePrinted();

function loggedColumn(trainer, name) {
  const rows = parse(readFileSync(join(trainer.logDir, "metrics.csv")), { columns: true });
  return rows.filter((row) => row[name]).map((row) => [Number(row.step), Number(row[name])]);
}

test("device stats are the documented set, with the process's memory", async () => {
  const trainer = await fit(new Scripted(), { callbacks: [new DeviceStatsMonitor()], engine: "native" });
  const manual = readFileSync(new URL("../../docs/callbacks.md", import.meta.url), "utf8");
  const logged = Object.keys(trainer.callbackMetrics).filter((name) => name.includes("/"));
  expect(logged.sort()).toEqual([...new Set(manual.match(/(?<=`)(device|process)\/\w+(?=`)/g))].sort());
  expect(logged).toHaveLength(13);
  expect(trainer.callbackMetrics["process/rss_bytes"]).toBeGreaterThan(trainer.callbackMetrics["device/InUse"]);
  expect(loggedColumn(trainer, "device/InUse").map(([step]) => step)).toEqual([1, 2, 2]);
});

test("the memory keys follow allocations, frees and a reset", () => {
  const trainer = new Trainer({ accelerator: "hpu", engine: "native" });
  const read = () => {
    new DeviceStatsMonitor().onTestEnd({ trainer });
    return Object.fromEntries(
      Object.entries(trainer.callbackMetrics).map(([name, value]) => [name.split("/")[1], value]),
    );
  };
  const unit = 1024;
  const allocate = (units) => tf.fill([(units * unit) / 4], 1);
  resetAccumulatedMemoryStats();
  const { InUse: base, TotalActiveAllocs } = read();
  const [hundred, fifty] = [allocate(100), allocate(50)];
  hundred.dispose();
  expect(read()).toMatchObject({
    InUse: base + 50 * unit,
    MaxInUse: base + 150 * unit,
    MaxAllocSize: 100 * unit,
    ActiveAllocs: 1,
  });
  resetAccumulatedMemoryStats();
  fifty.dispose();
  expect(read()).toMatchObject({ InUse: base, MaxInUse: base + 50 * unit, ActiveAllocs: -1, TotalActiveAllocs });
});

test("an engine without the allocator logs only what it can count", async () => {
  useEngine("tfjs");
  onTestFinished(() => useEngine("auto"));
  const trainer = await fit(new Scripted(), { callbacks: [new DeviceStatsMonitor({ cpuStats: false })] });
  expect(Object.keys(trainer.callbackMetrics).filter((name) => name.includes("/"))).toEqual([
    "device/Limit",
    "device/InUse",
    "device/TotalActiveAllocs",
    "process/tensors",
  ]);
});

test("the logged learning rate is the one that the step used", async () => {
  const rates = async (options, logEveryNSteps) =>
    loggedColumn(
      await fit(new Scripted(), { callbacks: [new LearningRateMonitor(options)], maxEpochs: 3, logEveryNSteps }),
      "lr",
    );
  expect(await rates({}, 2)).toEqual([
    [2, 1],
    [4, 0.5],
    [6, 0.25],
  ]);
  expect(await rates({ loggingInterval: "epoch" })).toEqual([
    [1, 1],
    [3, 0.5],
    [5, 0.25],
  ]);
});

test("throughput leaves validation out, and its totals go on after a resume", async () => {
  let clock = 0;
  vi.spyOn(performance, "now").mockImplementation(() => clock);
  const run = (maxEpochs, ckptPath) => {
    const model = Object.assign(new Scripted(), {
      onTrainBatchStart: () => (clock += 500),
      onValidationStart: () => (clock += 9000),
    });
    return fit(
      model,
      { callbacks: [new ThroughputMonitor()], maxEpochs, valCheckInterval: 1 },
      { train: batches(2, "int32"), ckptPath },
    );
  };
  const resumed = await run(3, (await run(1)).lastCheckpointPath);
  expect(resumed.callbackMetrics).toMatchObject({
    "throughput/samples": 18,
    "throughput/tokens": 36,
    "throughput/batches_per_sec": 2,
    "throughput/tokens_per_sec": 12,
  });
});

test("the summary counts tied parameters once and frozen ones apart", async () => {
  const model = new Scripted();
  model.tied = model.layer;
  model.blocks = [new nn.Linear(100, 10).freeze()];
  await fit(model, { callbacks: [new ModelSummary()] });
  expect(printed.slice(-4)).toEqual([
    "Name      Type    Parameters  Trainable",
    "layer     Linear           3          3",
    "blocks.0  Linear       1,010          0",
    "1,013 parameters (4.0 KiB), 3 trainable",
  ]);
});
