/** What to try after a fit. */
import { existsSync } from "node:fs";
import { isAbsolute, join, relative } from "node:path";
import type { Job } from "./recipe/build.js";
import type { Recipe } from "./recipe/recipe.js";

/** An example of what `predict` takes, for each data module whose raw inputs a checkpoint describes. */
const NEW_INPUT: Record<string, string> = {
  CSVData: "new.csv",
  LabeledTextData: "new.csv",
  ImageFolderData: "new-photos",
};

/** A path as it can be pasted into a shell. */
function shellPath(path: string): string {
  const near = relative(".", path);
  const shown = near.startsWith("..") || isAbsolute(near) ? path : near.replace(/^-/, "./-");
  if (process.platform === "win32") return /^[\w.:\\/-]+$/.test(shown) ? shown : `"${shown}"`;
  return /^[\w./-]+$/.test(shown) ? shown : `'${shown.replaceAll("'", "'\\''")}'`;
}

function usesOf({ model, data }: Recipe, run: string): [string, string][] {
  if (model.classPath === "CausalLM") {
    const prompt = data?.classPath === "ChatData" ? '--chat --prompt "Hello"' : '--prompt "The"';
    return [
      [`generate ${run} ${prompt}`, "write text"],
      [`export ${run} --output my-model`, "save a Hugging Face folder"],
    ];
  }
  const input = NEW_INPUT[data?.classPath ?? ""];
  if (!input || model.classPath.includes("#")) return [];
  return [
    [`predict ${run} --input ${input}`, "answer for new data"],
    [`export ${run} --format onnx --output my-model`, "use it in an application"],
  ];
}

function hasTestData({ runOptions, model }: Job, recipe: Recipe): boolean {
  // MNISTData reads its test images only when a test starts.
  const isListed = recipe.data?.classPath === "MNISTData";
  const { values = {} } = recipe.data?.options ?? {};
  const isOwn =
    recipe.data?.classPath.includes("#") &&
    Object.hasOwn(Object.getPrototypeOf(runOptions.datamodule), "testDataloader");
  return Boolean(model.testStep && (isListed || isOwn || values.testShare || values.testPath || model.testDataloader));
}

export function nextCommands(job: Job, recipe: Recipe, folder: string | undefined): string {
  if (!folder) return "";
  const { lastCheckpointPath: checkpoint, interrupted } = job.trainer;
  const config = shellPath(join(folder, "config.yaml"));
  const commands: [string, string][] = [];
  if (existsSync(join(folder, "metrics.csv")))
    commands.push([`report ${shellPath(folder)}`, "see the curves and scores"]);
  if (checkpoint) {
    const run = shellPath(checkpoint === join(folder, "checkpoints", "last.safetensors") ? folder : checkpoint);
    if (interrupted) commands.unshift([`fit ${config} --ckpt_path ${run}`, "go on from here"]);
    else {
      if (hasTestData(job, recipe)) commands.push([`test ${config} --ckpt_path ${run}`, "score it on the test data"]);
      // Outside the run's folder, a checkpoint is still all that these need.
      commands.push(...usesOf(recipe, run));
    }
  }
  const lines = commands.map(([command, purpose]) => `  # ${purpose}\n  npx trencadis ${command}`);
  return lines.length > 0 ? `\n\nNext:\n${lines.join("\n")}` : "";
}
