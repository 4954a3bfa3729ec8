// A user's script in which one rank goes wrong: failing-script.js <fault> <rank> <folder for process ids>
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import * as tf from "@tensorflow/tfjs";
import { DDPStrategy, optim, Trainer, TrainingModule } from "trencadis";

const [fault, faultyRank, folder] = process.argv.slice(2);
const FAULTS = {
  throw() {
    throw new RangeError("a sample is broken");
  },
  kill: () => process.kill(process.pid, "SIGKILL"),
  stall: () => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 100_000),
  leave: () => process.exit(0),
  save: () => trainer.saveCheckpoint(join(folder, "..", "never-written.safetensors")),
};

const strategy = new DDPStrategy({ timeout: fault === "stall" ? 1 : 60 });
const trainer = new Trainer({ devices: 2, strategy, maxEpochs: 5, logger: false, enableCheckpointing: false });
writeFileSync(join(folder, String(process.pid)), "");
const isFaulty = trainer.globalRank === Number(faultyRank);
if (isFaulty && fault === "start") throw new Error("the data is missing");

const model = Object.assign(new TrainingModule(), {
  weight: tf.variable(tf.scalar(1)),
  trainingStep: ({ xs }) => tf.mul(model.weight, xs),
  configureOptimizers: () => new optim.SGD(model.parameters()),
});
trainer.on("trainBatchStart", () => isFaulty && trainer.globalStep === 2 && FAULTS[fault]());
await trainer.fit(model, [{ xs: tf.scalar(1) }, { xs: tf.scalar(2) }]);
