import { execFile, spawn } from "node:child_process";
import { once } from "node:events";
import { readdirSync } from "node:fs";
import { join } from "node:path";
import { setTimeout } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";
import * as tf from "@tensorflow/tfjs";
import fc from "fast-check";
import * as trencadis from "trencadis";
import { describe, expect, onTestFinished, test } from "vitest";
import { captureNotices, makeTrainer, temporaryFolder } from "./helpers.js";
import { makeJob } from "./job.js";

captureNotices();

const script = (name) => fileURLToPath(new URL(name, import.meta.url));
const delays = fc.sample(fc.integer({ min: 0, max: 12 }), { seed: 1, numRuns: 50 });
const savedStep = (path) => tf.tidy(() => new trencadis.CheckpointIO().loadCheckpoint(path).state.progress.globalStep);

async function fitInChild(request) {
  const { stdout } = await promisify(execFile)(process.execPath, [script("child-fit.js"), JSON.stringify(request)]);
  return JSON.parse(stdout);
}

async function startSaving(name, ...args) {
  const child = spawn(process.execPath, [script(name), ...args], { stdio: ["ignore", "pipe", "ignore"] });
  onTestFinished(() => void child.kill("SIGKILL"));
  const exited = once(child, "exit");
  await Promise.race([once(child.stdout, "data"), exited]);
  const kill = async () => {
    child.kill("SIGKILL");
    expect(await exited).toEqual([null, "SIGKILL"]);
  };
  return { child, kill };
}

describe.skipIf(process.platform === "win32")("across processes", () => {
  test("Ctrl-C and SIGTERM end cleanly, and new processes finish the epoch as one process would have", async () => {
    const trainer = { maxEpochs: 1, defaultRootDir: temporaryFolder() };
    const [whole, first] = await Promise.all([
      fitInChild({ trainer }),
      fitInChild({ trainer, signalAfter: ["SIGINT", 3] }),
    ]);
    const second = await fitInChild({ trainer, ckptPath: first.path, signalAfter: ["SIGTERM", 5] });
    const third = await fitInChild({ trainer, ckptPath: second.path });
    // A signal arrives some time after it is sent, so a process may do a further batch.
    expect(second.seen.length * third.seen.length).toBeGreaterThan(0);
    expect([...first.seen, ...second.seen, ...third.seen]).toEqual([0, 1, 2, 3, 4, 5, 6, 7]);
    expect(third.weights).toEqual(whole.weights);
  });

  test("the last checkpoint loads after each of 50 kills in mid-save, and no debris piles up", async () => {
    const [sources, folder] = [temporaryFolder(), temporaryFolder()];
    const { module, data } = makeJob(trencadis);
    const paths = [];
    const trainer = makeTrainer({ maxSteps: 2 });
    trainer.on("trainBatchEnd", () => paths.push(trainer.saveCheckpoint(join(sources, `${paths.length}.safetensors`))));
    await trainer.fit(module, data);
    const target = trainer.saveCheckpoint(join(folder, "last.safetensors"));

    let killedInMidSave = 0;
    for (const delay of delays) {
      const { kill } = await startSaving("child-save.js", target, ...paths);
      await setTimeout(delay);
      await kill();
      expect([1, 2]).toContain(savedStep(target));
      if (readdirSync(folder).length > 1) killedInMidSave++;
    }
    expect(killedInMidSave).toBeGreaterThan(0);
    trainer.saveCheckpoint(target);
    expect(readdirSync(folder)).toEqual(["last.safetensors"]);
  });

  test("a whole fit, frozen at 50 moments and then killed, always has a checkpoint that loads", async () => {
    const path = join(temporaryFolder(), "last.safetensors");
    const request = { trainer: { maxSteps: 1e6, logger: false, enableCheckpointing: false }, saveAlwaysTo: path };
    const { child, kill } = await startSaving("child-fit.js", JSON.stringify(request));
    const steps = [];
    for (const delay of delays) {
      await setTimeout(delay);
      child.kill("SIGSTOP");
      steps.push(savedStep(path));
      child.kill("SIGCONT");
    }
    await kill();
    steps.push(savedStep(path));
    expect(steps).toEqual(steps.toSorted((a, b) => a - b));
  });
});
