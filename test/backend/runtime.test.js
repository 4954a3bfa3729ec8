import { execFile } from "node:child_process";
import { mkdtempSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";
import { Worker } from "node:worker_threads";
import * as tf from "@tensorflow/tfjs";
import { memoryStats } from "trencadis";
import { afterAll, afterEach, describe, expect, test, vi } from "vitest";
import { choosePath } from "../../src/backend/native-engine.js";
import { threadCount } from "../../src/backend/threads.js";
import { ENGINES } from "./helpers.js";
import { copy } from "../../scripts/copy.js";

const ROOT = fileURLToPath(new URL("../..", import.meta.url));
const scratch = mkdtempSync(join(tmpdir(), "runtime-"));

afterAll(() => rmSync(scratch, { recursive: true }));
afterEach(() => (vi.unstubAllEnvs(), vi.restoreAllMocks()));

describe("threads", () => {
  test("TRENCADIS_NUM_THREADS sets the count or is refused", () => {
    vi.stubEnv("TRENCADIS_NUM_THREADS", "3");
    expect(threadCount()).toBe(3);
    vi.stubEnv("TRENCADIS_NUM_THREADS", "many");
    expect(threadCount).toThrow(/is "many". Give a whole number/);
  });

  test("worker threads load the addon, compute at the same time, and leave the main thread's memory alone", async () => {
    const code = `
      import { parentPort } from "node:worker_threads";
      import * as tf from "@tensorflow/tfjs";
      import { engineInfo } from "trencadis";
      const sums = Array.from({ length: 50 }, () => tf.matMul(tf.ones([200, 100]), tf.ones([100, 200])).max().dataSync()[0]);
      parentPort.postMessage([engineInfo().engine, ...new Set(sums)]);`;
    const file = join(ROOT, "build", `worker-${process.pid}.mjs`);
    writeFileSync(file, code);
    const before = memoryStats().InUse;
    const work = () =>
      new Promise((resolve, reject) => {
        const worker = new Worker(file, { env: { ...process.env, TRENCADIS_NUM_THREADS: "2" } }).on("error", reject);
        worker.on("message", (message) => worker.on("exit", () => resolve(message)));
      });
    const results = await Promise.all([work(), work()]).finally(() => rmSync(file));
    expect(results).toEqual([
      ["native", 100],
      ["native", 100],
    ]);
    expect(memoryStats().InUse).toBe(before);
    expect(tf.sum(tf.ones([300, 300])).dataSync()[0]).toBe(90000);
  });
});

describe("choosing a CPU path", () => {
  const machine = (broken) => ({
    paths: () => [
      ["amx", "this CPU lacks the instructions"],
      ["avx512-bf16", ""],
      ["avx2", ""],
      ["portable", ""],
    ],
    selectPath: (name) => name !== broken,
  });

  test("the cap is a ceiling, and each faster path has its reason", () => {
    expect(choosePath(machine(), "AMX").isa).toBe("avx512-bf16");
    expect(choosePath(machine(), "avx2")).toEqual({
      isa: "avx2",
      notes: ["amx: this CPU lacks the instructions.", "avx512-bf16: TRENCADIS_ISA is avx2."],
    });
    expect(() => choosePath(machine(), "avx3")).toThrow(/Did you mean "avx2"/);
  });

  test("a path that fails its self-test gives way to the next, with a warning", () => {
    const warn = vi.spyOn(console, "warn").mockImplementation(() => {});
    expect(choosePath(machine("avx512-bf16")).isa).toBe("avx2");
    expect(warn.mock.calls).toEqual([[expect.stringMatching(/avx512-bf16 gave a wrong result/)]]);
  });
});

describe("without the addon", () => {
  /** A copy of the package in which nothing has been built, on a machine with no compiler. */
  function unbuiltPackage() {
    const folder = mkdtempSync(join(scratch, "package-"));
    for (const part of ["package.json", "dist", "scripts", "src/native"]) copy(join(ROOT, part), join(folder, part));
    symlinkSync(join(ROOT, "node_modules"), join(folder, "node_modules"), "junction");
    return folder;
  }

  async function runUnbuilt(prelude) {
    const code = `
      ${prelude}
      const tf = await import("@tensorflow/tfjs");
      const { engineInfo, Trainer, useEngine } = await import("trencadis");
      const model = tf.sequential({ layers: [tf.layers.dense({ units: 1, inputShape: [1], kernelInitializer: "zeros" })] });
      model.compile({ optimizer: tf.train.sgd(0.25), loss: "meanSquaredError" });
      const trainer = new Trainer({ precision: "bf16-mixed", maxEpochs: 2, logger: false, enableCheckpointing: false });
      await trainer.fit(model, { train: [{ xs: tf.ones([2, 1]), ys: tf.fill([2, 1], 4) }] });
      let refusal;
      try { useEngine("native"); } catch (error) { refusal = error.message; }
      const prediction = tf.cumsum(model.predict(tf.ones([1, 1])).flatten()).dataSync()[0];
      console.log(JSON.stringify({ ...engineInfo(), refusal, prediction }));`;
    const env = { ...process.env, CXX: "no-such-compiler", XDG_CACHE_HOME: scratch, TRENCADIS_ENGINE: "" };
    const { stdout, stderr } = await promisify(execFile)(process.execPath, ["--input-type=module", "-e", code], {
      cwd: unbuiltPackage(),
      env,
    });
    return {
      ...JSON.parse(stdout),
      warnings: stderr.split("\n").filter((line) => line.startsWith("Trencadis warning")),
    };
  }

  test("training works on the next engine, with one warning that names the cause and the fix", async () => {
    // What Node 23 did to tfjs-node.
    const result = await runUnbuilt(
      `import util from "node:util"; delete util.isNullOrUndefined; delete util.isArray;`,
    );
    const cause = /no C\+\+ compiler was found \(tried "no-such-compiler"\)\. Install (GCC or Clang|zig)/;
    expect(result).toMatchObject({ engine: ENGINES.includes("tfjs-node") ? "tfjs-node" : "tfjs", prediction: 4 });
    expect(result.warnings).toEqual([expect.stringMatching(cause)]);
    expect(result.refusal).toMatch(cause);
  });

  test("an engine that loads but cannot run an op is passed over", async () => {
    const broken = `import * as core from "@tensorflow/tfjs"; core.registerBackend("tensorflow", () => new core.KernelBackend());`;
    const { engine, notes, prediction } = await runUnbuilt(broken);
    expect([engine, prediction]).toEqual(["tfjs", 4]);
    expect(notes[1]).toMatch(/^tfjs-node: .*not yet implemented/);
  });
});
