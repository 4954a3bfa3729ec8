import { join } from "node:path";
import type { Trainer } from "../index.js";
import { writeFileAtomic } from "../io/index.js";
import { type Recipe, recipeAsYaml } from "./recipe/recipe.js";

/**
 * Writes config.yaml once `event` shows that the run has passed its checks, so a mistake leaves no folder behind.
 * Returns a function that gives the run's folder, if it has one.
 */
export function recordRun(trainer: Trainer, recipe: Recipe, event: "fitStart" | "validationStart" | "testStart") {
  let folder: string | undefined;
  trainer.once(event, () => {
    const writesFiles = trainer.loggers.length > 0 || (event === "fitStart" && trainer.settings.enableCheckpointing);
    if (!writesFiles || !trainer.isGlobalZero) return;
    folder = trainer.logDir;
    // As a key, it would make a later "trencadis test config.yaml" score the older weights without a word.
    const note = recipe.ckptPath === undefined ? "" : `# Run with --ckpt_path ${JSON.stringify(recipe.ckptPath)}\n`;
    writeFileAtomic(join(folder, "config.yaml"), note + recipeAsYaml({ ...recipe, ckptPath: undefined }));
  });
  return () => folder;
}

export function noteMissingCheckpoint({ ckptPath }: Recipe): void {
  if (ckptPath !== undefined) return;
  console.error(
    "No --ckpt_path was given, so the model has its initial weights. For the newest run's, use --ckpt_path last.",
  );
}
