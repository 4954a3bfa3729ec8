import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import * as tf from "@tensorflow/tfjs";
import { Callback, Logger, optim, Trainer, TrainingModule } from "trencadis";
import { beforeEach, onTestFinished, vi } from "vitest";

/** Silences the Trainer in each test. Returns a function that gives what it has printed. */
export function captureNotices() {
  let spy;
  beforeEach(() => {
    spy = vi.spyOn(console, "error").mockImplementation(() => {});
    return () => spy.mockRestore();
  });
  return () => spy.mock.calls.map(([line]) => line).join("\n");
}

export function temporaryFolder() {
  const folder = mkdtempSync(join(tmpdir(), "trencadis-"));
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }));
  return folder;
}

/** A Trainer that writes nothing unless asked to. */
export const makeTrainer = (options) =>
  new Trainer({ logger: false, enableCheckpointing: false, enableProgressBar: false, maxEpochs: 1, ...options });

/** Its loss is `weight * mean(xs)`, so the gradient of a batch is the batch's mean, and SGD at rate 1 subtracts it. */
export class Probe extends TrainingModule {
  weight = tf.variable(tf.scalar(0));

  trainingStep({ xs }) {
    return tf.mul(this.weight, tf.mean(xs));
  }

  validationStep({ xs }) {
    return tf.mean(xs);
  }

  configureOptimizers() {
    return new optim.SGD(this.parameters(), { lr: 1 });
  }

  get value() {
    return this.weight.dataSync()[0];
  }
}

export const probeWith = (methods) => Object.assign(new Probe(), methods);

/** One batch for each number, or for each list of numbers. */
export const batchesOf = (...values) => values.map((value) => ({ xs: tf.tensor1d([value].flat()) }));

export const ones = (count) => batchesOf(...Array(count).fill(1));

export class MemoryLogger extends Logger {
  rows = [];

  logMetrics(metrics, step) {
    this.rows.push({ step, ...metrics });
  }

  series(name) {
    return this.rows.filter((row) => name in row).map((row) => [row.step, row[name]]);
  }
}

export const callbackWith = (hooks) => Object.assign(new Callback(), hooks);

/** Collects what `pick` makes of each event of one name. */
export function watch(trainer, name, pick = () => trainer.globalStep) {
  const seen = [];
  trainer.on(name, (event) => seen.push(pick(event)));
  return seen;
}

export const weightsOf = (module) =>
  Object.fromEntries(Object.entries(module.stateDict()).map(([name, tensor]) => [name, Array.from(tensor.dataSync())]));
