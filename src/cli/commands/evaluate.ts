import type { Command } from "commander";
import { formatRows, type Report } from "../output.js";
import { addRecipeCommand } from "../recipe-command.js";
import { buildJob } from "../recipe/build.js";
import type { Recipe } from "../recipe/recipe.js";
import { noteMissingCheckpoint, recordRun } from "../run-record.js";

async function evaluate(stage: "validate" | "test", recipe: Recipe): Promise<Report> {
  const { trainer, model, runOptions } = buildJob(recipe);
  const start = stage === "test" ? "testStart" : "validationStart";
  const runFolder = recordRun(trainer, recipe, start);
  trainer.once(start, () => noteMissingCheckpoint(recipe));
  const metrics = await trainer[stage](model, runOptions);
  const fields = { ...metrics, log_dir: runFolder(), interrupted: trainer.interrupted || undefined };
  return { fields, text: formatRows(fields) };
}

export function addEvaluations(program: Command): void {
  addRecipeCommand(program, "validate", "Score a model on the validation data", (job) => evaluate("validate", job));
  addRecipeCommand(program, "test", "Score a model on the test data", (job) => evaluate("test", job));
}
