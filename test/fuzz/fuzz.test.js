// TRENCADIS_FUZZ_SECONDS makes the run longer, and TRENCADIS_FUZZ_SEED gives it other inputs.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { fileURLToPath } from "node:url";
import { expect, test } from "vitest";

const { TRENCADIS_FUZZ_SEED: seed = "1", TRENCADIS_FUZZ_SECONDS: seconds = "0" } = process.env;
const FUZZER = fileURLToPath(new URL("fuzzer.js", import.meta.url));
const ROUNDS = 40;
const HEAP_MB = 256;
/** An input takes milliseconds. This only tells a hang from a busy machine. */
const HANG_MS = 30_000;

async function runFuzzer(folder) {
  const words = [`--max-old-space-size=${HEAP_MB}`, FUZZER, folder, seed, ROUNDS, seconds];
  const child = spawn(process.execPath, words, { cwd: folder, env: { ...process.env, TRENCADIS_NUM_THREADS: "1" } });
  const watchdog = setTimeout(() => child.kill("SIGKILL"), HANG_MS);
  const outcomes = [];
  let [current, stderr] = [undefined, ""];
  child.stderr.on("data", (text) => (stderr = (stderr + text).slice(-3000)));
  createInterface({ input: child.stdout }).on("line", (line) => {
    if (!line.startsWith('{"target"')) return;
    watchdog.refresh();
    current = JSON.parse(line);
    if (current.result || current.fault) outcomes.push(current);
  });
  const [code, signal] = await once(child, "close");
  clearTimeout(watchdog);
  if (code !== 0)
    outcomes.push({ ...current, fault: child.killed ? "it hung" : `it ended with ${signal ?? code}: ${stderr}` });
  return outcomes;
}

test("a damaged file is loaded or refused with a usage error, in bounded memory", { timeout: 0 }, async () => {
  const folder = mkdtempSync(join(tmpdir(), "trencadis-fuzz-"));
  const outcomes = await runFuzzer(folder);
  const faults = new Map(outcomes.filter(({ fault }) => fault).map((outcome) => [outcome.fault, outcome]));
  expect([...faults.values()], `With seed ${seed}; the inputs are kept in ${folder}`).toEqual([]);
  rmSync(folder, { recursive: true });

  const samples = outcomes.filter(({ round }) => round === 0);
  expect(samples.filter(({ result }) => result !== "loaded")).toEqual([]);
  const refusing = new Set(outcomes.filter(({ result }) => result === "refused").map(({ target }) => target));
  expect(refusing).toEqual(new Set(samples.map(({ target }) => target)));
  if (Number(seconds) > 0) console.log(`${outcomes.length - samples.length} damaged files, with seed ${seed}`);
});
