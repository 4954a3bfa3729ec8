import { existsSync, readdirSync, statSync } from "node:fs";
import { dirname, join, resolve } from "node:path";
import * as tf from "@tensorflow/tfjs";
import type { Command } from "commander";
import { CausalLM } from "../../models/index.js";
import { saveOptions } from "../../models/pretrained/save.js";
import { UsageError } from "../../support/errors.js";
import { findLastCheckpoint, lastCheckpointIn } from "../../trainer/run-folder.js";
import { formatRows, printReport, type Report } from "../output.js";
import { buildJob } from "../recipe/build.js";
import { resolveRecipe } from "../recipe/recipe.js";
import { addSchemaFlags, optionsFromFlags } from "../schema-flags.js";

interface Flags {
  output: string;
  config?: string;
  overwrite?: boolean;
  json?: boolean;
}

function findCheckpoint(run: string): string {
  if (!existsSync(run)) throw new UsageError(`There is no ${run}. Give a run's folder, or one of its checkpoints.`);
  if (!statSync(run).isDirectory()) {
    if (!/\.ya?ml$/i.test(run)) return run;
    throw new UsageError(`${run} is a recipe. Give the folder of its run, such as runs/version_0, or a checkpoint.`);
  }
  const last = lastCheckpointIn(run) ?? findLastCheckpoint(run);
  if (last) return last;
  throw new UsageError(`${run} has no checkpoints/last.safetensors, and no run that has. Name a checkpoint file.`);
}

function findRecipe(checkpoint: string): string {
  const path = join(dirname(checkpoint), "..", "config.yaml");
  if (existsSync(path)) return path;
  throw new UsageError(
    `There is no ${path}, which says what model ${checkpoint} is of. Give its recipe with --config.`,
  );
}

function checkOutput({ output, overwrite }: Flags): void {
  if (!existsSync(output)) return;
  if (!statSync(output).isDirectory()) throw new UsageError(`--output ${output} is a file. Name a folder.`);
  if (overwrite || readdirSync(output).length === 0) return;
  throw new UsageError(`--output ${output} is not empty. Name a new folder, or add --overwrite.`);
}

async function exportRun(run: string, flags: Flags): Promise<Report> {
  checkOutput(flags);
  const checkpoint = resolve(findCheckpoint(run));
  const recipePath = flags.config ?? findRecipe(checkpoint);
  const { trainer, model } = buildJob(await resolveRecipe([{ path: recipePath }]), { wholeModel: true });
  try {
    if (!(model instanceof CausalLM)) {
      throw new UsageError(`Only a CausalLM can be exported, and ${recipePath} trains a ${model.constructor.name}.`);
    }
    tf.tidy(() => void model.loadStateDict(trainer.checkpointIO.loadCheckpoint(checkpoint).weights));
    model.savePretrained(flags.output, optionsFromFlags(saveOptions, flags));
  } finally {
    model.dispose();
  }
  const fields = { checkpoint, output: resolve(flags.output) };
  return { fields, text: formatRows(fields) };
}

export function addExport(program: Command): void {
  const command = program
    .command("export")
    .description("Save a trained language model as a Hugging Face folder")
    .argument("<run>", "A checkpoint, a run's folder for its last one, or a folder of runs for the newest")
    .requiredOption("--output <folder>", "Where to save it")
    .option("-c, --config <file>", "The recipe (default: the run's config.yaml)")
    .option("--overwrite", "Replace the model in a folder that is not empty");
  addSchemaFlags(command, saveOptions)
    .option("--json", "Print one JSON object")
    .action((run: string, flags: Flags) => printReport(flags.json, () => exportRun(run, flags)));
}
