// Runs the job in a process of its own: node child-fit.js '{ "trainer": {...}, "ckptPath": ..., "signalAfter": [name, batches] }'
import { setTimeout } from "node:timers/promises";
import * as trencadis from "trencadis";
import { makeJob } from "./job.js";

const { trainer: options, ckptPath, signalAfter, saveAlwaysTo } = JSON.parse(process.argv[2]);
const { module, data } = makeJob(trencadis, { seed: ckptPath ? 2 : 1 });
const trainer = new trencadis.Trainer({ enableProgressBar: false, ...options });

trainer.on("trainBatchEnd", ({ batchIndex }) => {
  if (signalAfter?.[1] === batchIndex + 1) process.kill(process.pid, signalAfter[0]);
  if (!saveAlwaysTo) return;
  trainer.saveCheckpoint(saveAlwaysTo);
  if (trainer.globalStep === 1) console.log("saving");
});
// npm and npx pass on the signal that the terminal has already sent, so it arrives a second time.
trainer.on("fitEnd", () => trainer.interrupted && process.kill(process.pid, signalAfter[0]));
module.onTeardown = () => setTimeout(20);
await trainer.fit(module, { ...data, ckptPath });

const weights = Object.entries(module.stateDict()).map(([name, tensor]) => [name, Array.from(tensor.dataSync())]);
console.log(
  JSON.stringify({ weights: Object.fromEntries(weights), seen: module.seen, path: trainer.lastCheckpointPath }),
);
