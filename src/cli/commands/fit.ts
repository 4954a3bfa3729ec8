import type { Command } from "commander";
import { nextCommands } from "../next-commands.js";
import { formatRows, type Report } from "../output.js";
import { addRecipeCommand } from "../recipe-command.js";
import { buildJob } from "../recipe/build.js";
import type { Recipe } from "../recipe/recipe.js";
import { recordRun } from "../run-record.js";

async function fit(recipe: Recipe): Promise<Report> {
  const job = buildJob(recipe);
  const { trainer, model, fitOptions } = job;
  const runFolder = recordRun(trainer, recipe, "fitStart");
  await trainer.fit(model, fitOptions);
  const fields = {
    ...trainer.callbackMetrics,
    global_step: trainer.globalStep,
    log_dir: runFolder(),
    checkpoint: trainer.lastCheckpointPath,
    interrupted: trainer.interrupted || undefined,
  };
  // PrecisionMonitor's figures would run to hundreds of lines.
  const shown = Object.entries(fields).filter(([name]) => !name.startsWith("fp8/"));
  return { fields, text: formatRows(Object.fromEntries(shown)) + nextCommands(job, recipe, runFolder()) };
}

export function addFit(program: Command): void {
  addRecipeCommand(program, "fit", "Train the model of a recipe", fit);
}
