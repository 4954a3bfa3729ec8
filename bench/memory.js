// Bytes held for the backward pass, how they grow with the sequence, and whether a long run stays flat.
import * as tf from "@tensorflow/tfjs";
import { CausalLM, memoryStats, PrecisionPlugin } from "trencadis";
import { tokenBatches } from "./fine-tuning.js";
import { WORKLOADS } from "./inputs.js";
import { readMetrics, runMainJob } from "./main-job.js";

const mib = (bytes) => `${(bytes / 2 ** 20).toFixed(1)} MiB`;

function measure({ precision, tokens = WORKLOADS["llama-train"].tokens }) {
  const { batch, config } = WORKLOADS["llama-train"];
  const model = new CausalLM({ config: { ...config, max_position_embeddings: tokens } });
  const plugin = new PrecisionPlugin({ precision });
  if (precision === "fp8") plugin.convertModules(model);
  const [ids] = tokenBatches(batch, tokens, config.vocab_size);
  let held;
  const before = memoryStats().InUse;
  const forward = () => {
    const value = tf.tidy(() => model.trainingStep(ids));
    held = memoryStats().InUse - before;
    return value;
  };
  tf.tidy(() => void plugin.gradients(forward, model.parameters()));
  return held;
}

console.log("llama-train: held for backward");
let previous;
for (const precision of ["32-true", "bf16-mixed", "fp8"]) {
  const held = measure({ precision });
  console.log(
    `  ${precision.padEnd(12)}${mib(held)}${previous ? `, ${(held / previous).toFixed(3)} of the line above` : ""}`,
  );
  previous = held;
}

const [short, long] = [64, 640].map((tokens) => measure({ precision: "bf16-mixed", tokens }));
console.log(`  bf16-mixed with 64 and 640 tokens: ${mib(short)} and ${mib(long)}, ${(long / short).toFixed(2)} times`);

console.log("The main job, from step 50");
const rows = runMainJob({ trainer: { callbacks: [{ class_path: "DeviceStatsMonitor" }] } }, readMetrics);
for (const key of ["process/tensors", "device/InUse", "process/rss_bytes"]) {
  const values = rows.filter((row) => row.step >= 50 && row[key] !== "").map((row) => row[key]);
  const show = key.endsWith("tensors") ? String : mib;
  const fifths = [0, 1, 2, 3, 4].map((part) => values[Math.floor((part * (values.length - 1)) / 4)]);
  console.log(`  ${key.padEnd(26)}${fifths.map(show).join(", ")}`);
}
