/** `trencadis predict <run, folder or hub name> --input …` */
import { existsSync, realpathSync } from "node:fs";
import { resolve } from "node:path";
import { z } from "zod";
import { listInput, noteStrays } from "../../data/images/folder.js";
import { datasetOfSamples, datasetOfTable } from "../../data/raw-inputs.js";
import { columnNames, fileOptions } from "../../data/record-data.js";
import { readRecords, type Table, tableOfObjects } from "../../data/records.js";
import type { Inputs } from "../../data/signature.js";
import { folded } from "../../data/table.js";
import { readTextFile } from "../../io/index.js";
import { withoutControlCharacters } from "../../models/generation.js";
import { revisionSchema } from "../../models/hub/index.js";
import { Classifier, loadModel, type Prediction } from "../../models/index.js";
import { predictOptions } from "../../models/tasks/classifier.js";
import { UsageError } from "../../support/errors.js";
import { checkOutput, formatRows, type Report } from "../output.js";
import { checkFormat, writeAnswers } from "./answers-file.js";

const SHOWN_INPUT = 80;

export const inputOptions = z.strictObject({
  text: z
    .string()
    .min(1)
    .optional()
    .describe("The column of the text, or two with a comma between, if not the model's own."),
  ...fileOptions,
  ...predictOptions.shape,
  revision: revisionSchema.optional(),
});

type Settings = z.output<typeof inputOptions>;

export function refuseUnused({ text, delimiter, decimal, encoding, dateOrder }: Settings, { kind }: Inputs): void {
  const unused = {
    table: { text },
    text: { decimal, date_order: dateOrder },
    image: { text, delimiter, decimal, encoding, date_order: dateOrder },
  }[kind];
  const given = Object.entries(unused).find(([, value]) => value !== undefined);
  if (given) throw new UsageError(`--${given[0]} means nothing to a model of ${kind}s. Remove it.`);
}

/** A .txt file that does not start with the heading has a text on each line. */
function linesOf(path: string, column: string, { encoding }: Settings): Table | undefined {
  const lines = readTextFile(path, { encoding })
    .split("\n")
    .filter((line) => line.trim() !== "");
  if (
    lines.length === 0 ||
    lines[0].split(/[,;\t|]/).some((cell) => folded(cell.replaceAll('"', "")) === folded(column))
  )
    return undefined;
  return tableOfObjects(
    path,
    lines.map((line) => ({ [column]: line })),
  );
}

/** The input as a table, and as batches. Images make a table of their paths. */
export async function readInput(path: string, model: Classifier, settings: Settings) {
  const { inputs: own } = model;
  if (own.kind === "image") {
    const { images, strays } = listInput(path);
    noteStrays(path, strays, console.error);
    const table = tableOfObjects(
      path,
      images.map((file) => ({ file })),
    );
    return { table, columns: ["file"], dataset: datasetOfSamples(images, own, {}) };
  }
  const columns = settings.text === undefined ? columnNames(own) : settings.text.split(",").map((name) => name.trim());
  if (
    own.kind === "text" &&
    (columns.length > 2 || (model.labels.samples > 0 && columns.length !== own.columns.length))
  ) {
    throw new UsageError(`--text names ${columns.length} columns, but the model reads ${own.columns.join(" and ")}.`);
  }
  const inputs = own.kind === "text" ? { ...own, columns } : own;
  const mayBeLines = own.kind === "text" && columns.length === 1 && /\.txt$/i.test(path);
  const table =
    (mayBeLines && linesOf(path, columns[0], settings)) || (await readRecords(path, { ...settings, columns }));
  return { table, columns, dataset: datasetOfTable(table, inputs, { ...settings, ...model.textEncoding }) };
}

function formatAnswers(table: Table, columns: string[], predictions: Prediction[]): string {
  const shown = columns.map((name) => table.headings.findIndex((heading) => folded(heading) === folded(name)));
  const answers = predictions.map(({ label, labels, value }) =>
    value === undefined ? (labels?.join(", ") ?? label) || "(none)" : `${+value.toPrecision(5)}`,
  );
  const width = answers.reduce((widest, answer) => Math.max(widest, answer.length), 0);
  const lines = predictions.map(({ score, labels, value }, at) => {
    const input = shown.map((column) => table.rows[at].cells[column]).join(", ");
    const short = input.length > SHOWN_INPUT && columns[0] !== "file" ? `${input.slice(0, SHOWN_INPUT - 1)}…` : input;
    return [answers[at].padEnd(width), ...(labels || value !== undefined ? [] : [score.toFixed(3)]), short].join("  ");
  });
  return lines.map((line) => withoutControlCharacters(line.replace(/[\n\t]/g, " "))).join("\n");
}

export async function predictFromModel(
  source: string,
  input: string,
  output: string | undefined,
  settings: Settings,
): Promise<Report> {
  if (!existsSync(input)) throw new UsageError(`--input ${input}: there is no such file or folder.`);
  if (output !== undefined) {
    checkOutput(output, "answers.csv");
    checkFormat(output);
    if (existsSync(output) && realpathSync(output) === realpathSync(input)) {
      throw new UsageError(`--output would replace the input, ${input}. Name another file.`);
    }
  }
  const model = await loadModel(source, { revision: settings.revision });
  try {
    if (!((model as unknown) instanceof Classifier))
      throw new UsageError(`${source} is a language model. Use "trencadis generate".`);
    refuseUnused(settings, model.inputs);
    const { table, columns, dataset } = await readInput(input, model, settings).catch((error: unknown) => {
      const lacksText =
        model.inputs.kind === "text" && error instanceof UsageError && / has no column /.test(error.message);
      throw lacksText ? new UsageError(`${error.message} Name the column of the text with --text.`) : error;
    });
    const answers = await model.predictDataset(dataset, settings.batchSize);
    const predictions =
      model.inputs.kind === "image"
        ? answers.map((answer, at) => ({ file: table.rows[at].values![0], ...answer }))
        : answers;
    if (output === undefined) return { fields: { predictions }, text: formatAnswers(table, columns, answers) };
    writeAnswers(output, table, answers);
    const written = { count: answers.length, output: resolve(output) };
    return { fields: { ...written, predictions }, text: formatRows(written) };
  } finally {
    model.dispose();
  }
}
