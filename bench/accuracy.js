// The main job's final validation loss in each precision and FP8 recipe: node bench/accuracy.js [name ...]
import { execFileSync } from "node:child_process";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";

const inProject = (path) => fileURLToPath(new URL(`../${path}`, import.meta.url));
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
};

function validationLoss(trainer, seed) {
  const folder = mkdtempSync(join(tmpdir(), "trencadis-"));
  try {
    const overrides = join(folder, "overrides.yaml");
    const quiet = { default_root_dir: folder, enable_checkpointing: false };
    writeFileSync(overrides, JSON.stringify({ seed_everything: seed, trainer: { ...trainer, ...quiet } }));
    const args = [
      inProject("bin/trencadis.js"),
      "fit",
      "--config",
      inProject("recipes/moby-dick.yaml"),
      "--config",
      overrides,
      "--json",
    ];
    return JSON.parse(execFileSync(process.execPath, args, { encoding: "utf8", stdio: "pipe" })).val_loss;
  } finally {
    rmSync(folder, { recursive: true });
  }
}

const names = process.argv.length > 2 ? process.argv.slice(2) : Object.keys(SETTINGS);
const unknown = names.find((name) => !(name in SETTINGS));
if (unknown) throw new Error(`There is no setting "${unknown}". Choose from: ${Object.keys(SETTINGS).join(", ")}.`);

let first;
for (const name of names) {
  const losses = SEEDS.map((seed) => validationLoss(SETTINGS[name], seed));
  const mean = losses.reduce((sum, loss) => sum + loss) / losses.length;
  first ??= mean;
  const change = `${(100 * (mean / first - 1)).toFixed(2)}% against ${names[0]}`;
  console.log(
    `${name.padEnd(20)}${losses.map((loss) => loss.toFixed(4)).join("  ")}  mean ${mean.toFixed(4)}  ${change}`,
  );
}
