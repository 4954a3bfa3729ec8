import * as tf from "@tensorflow/tfjs";
import { resolve } from "node:path";
import type { Command } from "commander";
import { writeFileAtomic } from "../../io/index.js";
import { checkOutput, formatRows, type Report } from "../output.js";
import { addRecipeCommand } from "../recipe-command.js";
import { buildJob } from "../recipe/build.js";
import type { Recipe } from "../recipe/recipe.js";
import { noteMissingCheckpoint } from "../run-record.js";

function toJson(value: unknown): unknown {
  if (value instanceof tf.Tensor) return value.arraySync();
  if (Array.isArray(value)) return value.map(toJson);
  if (value === null || typeof value !== "object") return value ?? null;
  if (ArrayBuffer.isView(value)) return [...(value as Float32Array)];
  return Object.fromEntries(Object.entries(value).map(([name, part]) => [name, toJson(part)]));
}

/** A batch's output as one entry for each sample, wherever it has a row for each. */
function splitIntoRows(output: unknown): unknown[] {
  if (Array.isArray(output)) return output;
  const columns = output !== null && typeof output === "object" ? Object.entries(output) : [];
  const count: unknown = columns[0]?.[1]?.length;
  const isTable = columns.length > 0 && columns.every(([, column]) => Array.isArray(column) && column.length === count);
  if (!isTable) return [output];
  return Array.from({ length: count as number }, (_, row) =>
    Object.fromEntries(columns.map(([name, column]) => [name, column[row]])),
  );
}

async function predict(recipe: Recipe, flags: { output?: string; json?: boolean }): Promise<Report> {
  const file = flags.output === undefined ? undefined : resolve(flags.output);
  if (file) checkOutput(file, "predictions.jsonl");
  const { trainer, model, runOptions } = buildJob(recipe);
  const predictions: unknown[] = [];
  const asLines = (rows: unknown[]) => rows.map((row) => `${JSON.stringify(row)}\n`).join("");
  trainer.once("predictStart", () => noteMissingCheckpoint(recipe));
  trainer.on("predictBatchEnd", ({ output }) => {
    const rows = splitIntoRows(toJson(output));
    tf.dispose(output as tf.TensorContainer);
    if (file || flags.json) for (const row of rows) predictions.push(row);
    else process.stdout.write(asLines(rows));
  });
  await trainer.predict(model, runOptions);
  const interrupted = trainer.interrupted || undefined;
  if (!file) return { fields: { predictions, interrupted }, text: "" };
  if (trainer.isGlobalZero) writeFileAtomic(file, asLines(predictions));
  const fields = { count: predictions.length, output: file, interrupted };
  return { fields, text: formatRows(fields) };
}

export function addPredict(program: Command): void {
  addRecipeCommand(program, "predict", "Print the model's output for each sample, as JSON Lines", predict).option(
    "--output <file>",
    "Write the predictions to this file",
  );
}
