// The main job's final validation loss in each precision and FP8 recipe: node bench/accuracy.js [name ...]
import { runMainJob } from "./main-job.js";

const SEEDS = [1, 2, 3];

const fp8 = (class_path, init_args) => ({
  plugins: [{ class_path: "HPUPrecisionPlugin", init_args: { precision: "fp8", recipe: { class_path, init_args } } }],
});

const SETTINGS = {
  bf16: { precision: "bf16-mixed" },
  float32: { precision: "32-true" },
  delayed: { precision: "fp8" },
  tensorwise: fp8("CurrentScaling", { granularity: "tensorwise" }),
  rowwise: fp8("CurrentScaling", { granularity: "rowwise" }),
  mxfp8: fp8("MXFP8BlockScaling", {}),
  "delayed-e4m3": fp8("DelayedScaling", { fp8_format: "E4M3" }),
  "delayed-e5m2": fp8("DelayedScaling", { fp8_format: "E5M2" }),
  "delayed-stochastic": fp8("DelayedScaling", { stochastic_rounding: true }),
  float16: { precision: "16-mixed" },
  int8: { precision: "int8-mixed" },
};

const names = process.argv.length > 2 ? process.argv.slice(2) : Object.keys(SETTINGS);
const unknown = names.find((name) => !(name in SETTINGS));
if (unknown) throw new Error(`There is no setting "${unknown}". Choose from: ${Object.keys(SETTINGS).join(", ")}.`);

let first;
for (const name of names) {
  const losses = SEEDS.map((seed) => runMainJob({ seed_everything: seed, trainer: SETTINGS[name] }).val_loss);
  const mean = losses.reduce((sum, loss) => sum + loss) / losses.length;
  first ??= mean;
  const change = `${(100 * (mean / first - 1)).toFixed(2)}% against ${names[0]}`;
  console.log(
    `${name.padEnd(20)}${losses.map((loss) => loss.toFixed(4)).join("  ")}  mean ${mean.toFixed(4)}  ${change}`,
  );
}
