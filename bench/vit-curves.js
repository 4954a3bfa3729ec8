// The vision transformer's losses and peak memory with and without compile: node bench/vit-curves.js [steps] [precision]
import { memoryStats, resetPeakMemoryStats } from "trencadis";
import { vitTraining } from "./vit.js";

const [steps = "20", precision = "32-true"] = process.argv.slice(2);
const [eager, compiled] = [false, true].map((isCompiled) => {
  const before = memoryStats().InUse;
  const { step } = vitTraining({ precision, compiled: isCompiled });
  resetPeakMemoryStats();
  const losses = Array.from({ length: Number(steps) }, step);
  return { losses, peak: Math.round((memoryStats().MaxInUse - before) / 2 ** 20) };
});
console.table(eager.losses.map((loss, step) => ({ eager: loss, compiled: compiled.losses[step] })));
const gap = Math.max(...eager.losses.map((loss, step) => Math.abs(compiled.losses[step] / loss - 1)));
console.log(`Largest relative gap: ${gap.toExponential(1)}`);
console.log(`Peak tensor memory: ${eager.peak} MiB eager, ${compiled.peak} MiB compiled`);
