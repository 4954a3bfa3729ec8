// The time and peak memory of the main job with ten times the steps, and with ten times the data.
import { appendFileSync, mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { mobyDickText } from "./moby-dick.js";
import { readMetrics, runMainJob } from "./main-job.js";

const MIB = 2 ** 20;
const folder = mkdtempSync(join(tmpdir(), "trencadis-"));

/** A file of the book, cut short or repeated. */
function corpusOf(bytes) {
  const path = join(folder, `${bytes}.txt`);
  const book = mobyDickText().replace(/\P{ASCII}/gu, " ");
  for (let written = 0; written < bytes; written += book.length) appendFileSync(path, book.slice(0, bytes - written));
  return path;
}

function measure({ bytes, ...limits }) {
  const path = corpusOf(bytes);
  const trainer = { ...limits, limit_val_batches: 0, callbacks: [{ class_path: "DeviceStatsMonitor" }] };
  const changes = { trainer, model: { init_args: { sample_tokens: 1 } }, data: { init_args: { path } } };
  const start = performance.now();
  const rows = runMainJob(changes, readMetrics);
  const seconds = (performance.now() - start) / 1e3;
  rmSync(path);
  const most = (key) => Math.max(...rows.map((row) => Number(row[key]))) / MIB;
  return { seconds, tensors: most("device/MaxInUse"), resident: most("process/rss_bytes") };
}

const CASES = {
  "100 and 1000 steps": (times) => ({ bytes: MIB, max_steps: 100 * times }),
  "an epoch of 0.2 and 2 MiB": (times) => ({ bytes: Math.round(0.2 * MIB) * times, max_steps: 1e6, max_epochs: 1 }),
  "100 steps from 80 and 800 MiB": (times) => ({ bytes: 80 * MIB * times, max_steps: 100 }),
};

try {
  for (const [name, settingsFor] of Object.entries(CASES)) {
    const [small, large] = [1, 10].map((times) => measure(settingsFor(times)));
    const both = (key, digits) => `${small[key].toFixed(digits)} and ${large[key].toFixed(digits)}`;
    console.log(
      `${name}: ${both("seconds", 1)} s, ${both("tensors", 1)} MiB of tensors, ${both("resident", 0)} MiB resident`,
    );
  }
} finally {
  rmSync(folder, { recursive: true });
}
