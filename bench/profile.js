// Where a workload's time goes, by kernel: node bench/profile.js llama-train '{"precision":"fp8"}' [--shapes]
import { observeKernels, storageOf } from "trencadis";
import { buildWorkload } from "./workloads.js";

const [name, options = "{}"] = process.argv.slice(2).filter((argument) => argument !== "--shapes");
const { run, units = 1 } = await buildWorkload(name, JSON.parse(options));
const describe = (inputs) => inputs.map((x) => `${storageOf(x)}[${x.shape}]`).join(" ");
for (const warmUntil = performance.now() + 1500; performance.now() < warmUntil;) await run();

const totals = new Map();
observeKernels(({ name: kernel, inputs, milliseconds }) => {
  const key = process.argv.includes("--shapes") ? `${kernel} ${describe(inputs)}` : kernel;
  const [time, calls] = totals.get(key) ?? [0, 0];
  totals.set(key, [time + milliseconds, calls + 1]);
});
const start = performance.now();
let done = 0;
for (; performance.now() - start < 3000; done += units) await run();
const elapsed = performance.now() - start;

const rows = [...totals].sort((a, b) => b[1][0] - a[1][0]);
const line = (time, calls, label) => `${(time / done).toFixed(2).padStart(9)} ms ${calls.padStart(7)}  ${label}`;
for (const [key, [time, calls]] of rows.slice(0, 30)) console.log(line(time, `${+(calls / done).toFixed(1)}×`, key));
console.log(
  line(
    rows.reduce((rest, [, [time]]) => rest - time, elapsed),
    "",
    "outside kernels",
  ),
);
console.log(line(elapsed, "", "in all"));
// A fit may still be waiting for its next batch.
process.exit();
