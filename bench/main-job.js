import { execFileSync } from "node:child_process";
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { parse } from "csv-parse/sync";

const inProject = (path) => fileURLToPath(new URL(`../${path}`, import.meta.url));

/** Fits recipes/moby-dick.yaml with some keys changed. `read` gets the results while the run's folder still exists. */
export function runMainJob(changes, read = (results) => results) {
  const folder = mkdtempSync(join(tmpdir(), "trencadis-"));
  try {
    const overrides = join(folder, "overrides.yaml");
    const trainer = { ...changes.trainer, default_root_dir: folder, enable_checkpointing: false };
    writeFileSync(overrides, JSON.stringify({ ...changes, trainer }));
    const recipes = [inProject("recipes/moby-dick.yaml"), overrides].flatMap((path) => ["--config", path]);
    const args = [inProject("bin/trencadis.js"), "fit", ...recipes, "--json"];
    return read(JSON.parse(execFileSync(process.execPath, args, { encoding: "utf8", stdio: "pipe" })));
  } finally {
    rmSync(folder, { recursive: true });
  }
}

/** For `runMainJob`: the rows of the run's metrics.csv. */
export const readMetrics = ({ log_dir }) =>
  parse(readFileSync(join(log_dir, "metrics.csv")), { columns: true, cast: true });
