import * as tf from "@tensorflow/tfjs";
import { statSync } from "node:fs";
import { resolve } from "node:path";
import type { Command } from "commander";
import { LabeledData } from "../../data/labeled-data.js";
import { listSome } from "../../data/targets.js";
import { writeFileAtomic } from "../../io/index.js";
import { UsageError } from "../../support/errors.js";
import { parseOptions } from "../../support/options.js";
import { checkOutput, formatRows, type Report } from "../output.js";
import { inputOptions, predictFromModel } from "../predict/from-model.js";
import { addRecipeCommand } from "../recipe-command.js";
import { buildJob } from "../recipe/build.js";
import type { Recipe } from "../recipe/recipe.js";
import { snakeCase } from "../recipe/setting.js";
import { noteMissingCheckpoint } from "../run-record.js";
import { addSchemaFlags, optionsFromFlags } from "../schema-flags.js";

type Flags = { input?: string; output?: string; json?: boolean; print_config?: boolean };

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

async function predict(recipe: Recipe, flags: Flags): Promise<Report> {
  const file = flags.output === undefined ? undefined : resolve(flags.output);
  if (file) checkOutput(file, "predictions.jsonl");
  const { trainer, model, runOptions } = buildJob(recipe);
  const predictions: unknown[] = [];
  let areClassNumbers = false;
  const asLines = (rows: unknown[]) => rows.map((row) => `${JSON.stringify(row)}\n`).join("");
  trainer.once("predictStart", () => noteMissingCheckpoint(recipe));
  trainer.on("predictBatchEnd", ({ output }) => {
    const rows = splitIntoRows(toJson(output));
    areClassNumbers = output instanceof tf.Tensor && output.dtype === "int32" && output.rank === 1;
    tf.dispose(output as tf.TensorContainer);
    if (file || flags.json) for (const row of rows) predictions.push(row);
    else process.stdout.write(asLines(rows));
  });
  await trainer.predict(model, runOptions);
  const interrupted = trainer.interrupted || undefined;
  const { datamodule } = runOptions;
  const classes = areClassNumbers && datamodule instanceof LabeledData ? datamodule.classes : undefined;
  if (classes && trainer.isGlobalZero) {
    const legend = listSome(
      classes.map((name, index) => `${index} is ${name}`),
      20,
    );
    console.error(`Classes: ${legend}. For names and scores, use "trencadis predict <run> --input <file>".`);
  }
  const labels = classes && predictions.map((index) => classes[index as number] ?? String(index));
  if (!file) return { fields: { predictions, labels, interrupted }, text: "" };
  if (trainer.isGlobalZero) writeFileAtomic(file, asLines(predictions));
  const fields = { count: predictions.length, output: file, interrupted };
  return { fields, text: formatRows(fields) };
}

const USAGE = "trencadis predict <run, folder or hub name> --input <file>";

/** With --input, the one word names a model. Without, the words are recipes and overrides. */
function predictWithoutRecipe(words: string[], flags: Flags, command: Command): Promise<Report> | undefined {
  const [source = ""] = words;
  if (flags.input === undefined) {
    const isModel = statSync(source, { throwIfNoEntry: false })?.isDirectory() || source.endsWith(".safetensors");
    if (isModel) throw new UsageError(`Say what ${source} should predict: ${USAGE}.`);
    const names = Object.keys(inputOptions.shape).map(snakeCase);
    const stray = names.find((name) => command.getOptionValueSource(name) === "cli");
    if (stray) throw new UsageError(`--${stray} goes with --input. With a recipe, write --data.${stray}.`);
    return undefined;
  }
  const extra = words.find((word) => word.startsWith("-")) ?? words[1] ?? (flags.print_config && "--print_config");
  if (extra) throw new UsageError(`${extra} does not go with --input. Write: ${USAGE}.`);
  if (source === "") throw new UsageError(`Name the model: ${USAGE}.`);
  const settings = parseOptions("predict", inputOptions, optionsFromFlags(inputOptions, flags));
  return predictFromModel(source, flags.input, flags.output, settings);
}

export function addPredict(program: Command): void {
  const summary = "Answer for new rows, texts or images with a trained model, or print the outputs of a recipe's model";
  const command: Command = addRecipeCommand<Flags>(program, "predict", summary, predict, (words, flags) =>
    predictWithoutRecipe(words, flags, command),
  )
    .usage(
      "<run, folder or hub name> --input <path> [--output <file>]\n       trencadis predict [recipe.yaml ...] [--key value ...]",
    )
    .option("--input <path>", "A table, a file of texts, an image or a folder of images")
    .option("--output <file>", "Write the input's table with the answers added; with a recipe, JSON Lines");
  addSchemaFlags(command, inputOptions);
}
