// The test accuracy of recipes/reviews.yaml over three seeds: node bench/reviews.js [precision ...]
import { execFileSync } from "node:child_process";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";

const SEEDS = [1, 2, 3];
const LEAST_ACCURACY = 90;
const LARGEST_GAP = 1;

const inProject = (path) => fileURLToPath(new URL(`../${path}`, import.meta.url));

function testAccuracy(precision, seed) {
  const folder = mkdtempSync(join(tmpdir(), "trencadis-"));
  const recipe = [inProject("recipes/reviews.yaml"), "--seed_everything", `${seed}`, "--trainer.precision", precision];
  const run = (command, ...more) =>
    execFileSync(process.execPath, [inProject("bin/trencadis.js"), command, ...recipe, ...more, "--json"], {
      cwd: folder,
      encoding: "utf8",
      stdio: "pipe",
    });
  try {
    run("fit");
    return 100 * JSON.parse(run("test", "--ckpt_path", "last")).test_acc;
  } finally {
    rmSync(folder, { recursive: true });
  }
}

const precisions = process.argv.length > 2 ? process.argv.slice(2) : ["bf16-mixed", "fp8"];
let first;
for (const precision of precisions) {
  const accuracies = SEEDS.map((seed) => testAccuracy(precision, seed));
  const mean = accuracies.reduce((sum, accuracy) => sum + accuracy) / accuracies.length;
  first ??= mean;
  const holds = mean >= LEAST_ACCURACY && Math.abs(mean - first) <= LARGEST_GAP;
  const each = accuracies.map((accuracy) => `${accuracy.toFixed(1)}%`).join("  ");
  const gap = `${(mean - first).toFixed(2)} points against ${precisions[0]}`;
  console.log(`${holds ? "ok    " : "FAILED"} ${precision.padEnd(12)}${each}  mean ${mean.toFixed(2)}%  ${gap}`);
  if (!holds) process.exitCode = 1;
}
