// What each rank holds between steps and at a step's peak, on llama-train's model with short batches:
// node bench/rank-memory.js <strategy> [devices]
import { readFileSync } from "node:fs";
import * as tf from "@tensorflow/tfjs";
import { CausalLM, memoryStats, optim, resetPeakMemoryStats, Trainer } from "trencadis";

const [strategy = "auto", devices = "1"] = process.argv.slice(2);
const { config } = JSON.parse(readFileSync(new URL("workloads.json", import.meta.url)))["llama-train"];
const quiet = { logger: false, enableCheckpointing: false, enableProgressBar: false };
const trainer = new Trainer({ strategy, devices: Number(devices), maxSteps: 2, ...quiet });
let stats;
trainer.on("trainBatchStart", resetPeakMemoryStats);
trainer.on("trainBatchEnd", () => (stats = memoryStats()));

const ids = tf.randomUniform([1, 32], 0, config.vocab_size, "int32", 1);
const train = Array(2 * trainer.worldSize).fill({ xs: ids, ys: ids });
await trainer.fit(new CausalLM({ config }), { train, optimizer: (parameters) => new optim.AdamW(parameters) });
trainer.strategy.allGather("memory", stats).forEach(({ InUse, MaxInUse }, rank) => {
  console.log(
    `rank ${rank}: ${(InUse / 1e6).toFixed(1)} MB between steps, ${(MaxInUse / 1e6).toFixed(1)} MB at the peak`,
  );
});
