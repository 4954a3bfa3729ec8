// The release's addon against one built here from source, on the main job: npm run bench -- prebuilt [rounds]
import { existsSync } from "node:fs";
import { join } from "node:path";
import { buildAddon, hostTarget, packageRoot, prebuiltName } from "../src/native/build.js";
import { readMetrics, runMainJob } from "./main-job.js";

const [STEPS, WINDOW] = [60, 10];
const rounds = Number(process.argv[2] ?? 3);
const addons = [await buildAddon(), join(packageRoot(), "release", "prebuilds", prebuiltName(hostTarget()))];
if (!existsSync(addons[1])) throw new Error(`${addons[1]} is missing. Run "npm run release" first.`);

const median = (values) => values.toSorted((a, b) => a - b)[values.length >> 1];

/** Milliseconds a step, in each window of steps but the first, which warms up. */
function timeSteps(addon, precision) {
  process.env.TRENCADIS_ADDON = addon;
  const callbacks = [{ class_path: "ThroughputMonitor", init_args: { window_size: WINDOW } }];
  const trainer = { accelerator: "cpu", precision, max_steps: STEPS, log_every_n_steps: WINDOW, callbacks };
  const changes = { trainer: { ...trainer, limit_val_batches: 0 }, model: { init_args: { sample_prompt: null } } };
  const rates = runMainJob(changes, readMetrics).map((row) => row["throughput/batches_per_sec"]);
  return rates
    .filter(Boolean)
    .slice(1)
    .map((rate) => 1000 / rate);
}

console.log("| Precision | From source, ms a step | Prebuilt, ms a step | Ratio |\n| --- | --- | --- | --- |");
for (const precision of ["32-true", "bf16-mixed", "fp8", "int8-mixed"]) {
  const times = addons.map(() => []);
  for (let round = 0; round < rounds; round++)
    addons.forEach((addon, at) => times[at].push(...timeSteps(addon, precision)));
  const [source, prebuilt] = times.map(median);
  console.log(`| ${precision} | ${source.toFixed(1)} | ${prebuilt.toFixed(1)} | ${(prebuilt / source).toFixed(2)} |`);
}
