import * as tf from "@tensorflow/tfjs";
import { nn, optim, Trainer, TrainingModule } from "trencadis";
import { afterEach, beforeEach, vi } from "vitest";
import { scratchFolder } from "../io/scratch.js";

/** A model that really trains, and whose validation loss in each epoch is dictated. */
export class Scripted extends TrainingModule {
  layer = new nn.Linear(2, 1);

  constructor(losses = []) {
    super();
    this.losses = losses;
  }

  trainingStep({ xs }) {
    return tf.mean(this.layer.forward(xs.toFloat()));
  }

  validationStep() {
    this.log("val_loss", this.losses[this.trainer.currentEpoch] ?? 1, { progBar: true });
  }

  configureOptimizers() {
    const optimizer = new optim.SGD(this.parameters(), { lr: 1 });
    return { optimizer, scheduler: new optim.StepLR(optimizer, { stepSize: 1, gamma: 0.5 }), interval: "epoch" };
  }
}

export const batches = (count, dtype) => Array.from({ length: count }, () => ({ xs: tf.ones([3, 2], dtype) }));

/** Fits with two steps an epoch, and returns the trainer. */
export async function fit(model, options, { train = batches(2), ...rest } = {}) {
  const defaults = { defaultRootDir: scratchFolder(), enableProgressBar: false, maxEpochs: model.losses.length || 1 };
  const trainer = new Trainer({ ...defaults, ...options });
  await trainer.fit(model, { train, val: batches(1), ...rest });
  return trainer;
}

/** Collects the lines that each test prints to standard error. */
export function capturePrinted() {
  const printed = [];
  beforeEach(() => {
    printed.length = 0;
    for (const method of ["error", "warn"])
      vi.spyOn(console, method).mockImplementation((text) => printed.push(...text.split("\n")));
  });
  afterEach(() => vi.restoreAllMocks());
  return printed;
}
