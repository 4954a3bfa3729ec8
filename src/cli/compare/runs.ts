/** Gives each precision a process of its own, so that none inherits another's warm code, memory or state. */
import { type ChildProcess, spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync, mkdtempSync, readFileSync, writeFileSync } from "node:fs";
import { createRequire } from "node:module";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { deserialize } from "node:v8";
import type { Precision } from "../../index.js";
import { removeFolder } from "../../io/remove.js";
import { UsageError } from "../../support/errors.js";
import { type Recipe, recipeAsYaml } from "../recipe/recipe.js";
import { type Measurement, summarizeCosts } from "./measure.js";
import { variantOf } from "./variants.js";
import type { Outcome } from "./worker.js";

export type ComparedRun = Measurement & { precision: Precision };

const SIGNALS = ["SIGINT", "SIGTERM"] as const;
const STANDARD_ERROR = 2;

function workerPath(): string {
  const root = dirname(createRequire(import.meta.url).resolve("trencadis/package.json"));
  return join(root, "dist/src/cli/compare/worker.js");
}

function withoutResults(status: Measurement["status"], message?: string): Measurement {
  return { status, message, steps: 0, trainLosses: [], valLosses: [], layers: [], skipped: [], ...summarizeCosts([]) };
}

class Runner {
  isInterrupted = false;
  #child: ChildProcess | undefined;
  readonly #folder = mkdtempSync(join(tmpdir(), "trencadis-compare-"));

  readonly #forward = (signal: NodeJS.Signals) => {
    this.isInterrupted = true;
    this.#child?.kill(signal);
  };

  constructor() {
    for (const signal of SIGNALS) process.on(signal, this.#forward);
  }

  async run(recipe: Recipe, precision: Precision): Promise<Outcome> {
    const [recipePath, outcomePath] = ["variant.yaml", "outcome"].map((end) =>
      join(this.#folder, `${precision}.${end}`),
    );
    writeFileSync(recipePath, recipeAsYaml(variantOf(recipe, precision)));
    this.#child = spawn(process.execPath, [...process.execArgv, workerPath(), recipePath, outcomePath], {
      stdio: ["ignore", STANDARD_ERROR, STANDARD_ERROR],
    });
    const [code, signal] = await once(this.#child, "exit");
    if (existsSync(outcomePath)) return deserialize(readFileSync(outcomePath));
    if (this.isInterrupted) return withoutResults("interrupted");
    return { error: `Its process ended with ${signal ?? `exit code ${code}`}.`, isMistake: false };
  }

  close(): void {
    for (const signal of SIGNALS) process.off(signal, this.#forward);
    removeFolder(this.#folder);
  }
}

/** Returns a run for each precision, in the order given. Once one has results, no failure loses them. */
export async function runEach(recipe: Recipe, precisions: Precision[]): Promise<ComparedRun[]> {
  // FP8 has the most settings to get wrong, so it goes first.
  const order = precisions.toSorted((a, b) => Number(b === "fp8") - Number(a === "fp8"));
  const measured = new Map<Precision, Measurement>();
  const runner = new Runner();
  try {
    for (const precision of order) {
      if (runner.isInterrupted) break;
      console.error(`${measured.size > 0 ? "\n" : ""}Run ${measured.size + 1} of ${order.length}: ${precision}`);
      const outcome = await runner.run(recipe, precision);
      if ("error" in outcome && outcome.isMistake && measured.size === 0) throw new UsageError(outcome.error);
      measured.set(precision, "error" in outcome ? withoutResults("failed", outcome.error) : outcome);
    }
  } finally {
    runner.close();
  }
  return precisions.map((precision) => ({ precision, ...(measured.get(precision) ?? withoutResults("interrupted")) }));
}
