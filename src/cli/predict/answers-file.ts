/** Writes the user's own table back, with the answers in new columns. */
import { extname } from "node:path";
import { folded, type Table, valueAt } from "../../data/table.js";
import { looksNumeric } from "../../data/table-numbers.js";
import { writeFileAtomic } from "../../io/index.js";
import type { Prediction } from "../../models/index.js";
import { UsageError } from "../../support/errors.js";

const FORMATS = [".csv", ".tsv", ".txt", ".json", ".jsonl", ".ndjson"];

export function checkFormat(path: string): void {
  const extension = extname(path).toLowerCase();
  if (extension === "" || FORMATS.includes(extension)) return;
  throw new UsageError(`--output cannot be a ${extension} file. End its name with .csv, .tsv, .json or .jsonl.`);
}

function answerOf({ label, score, labels, value }: Prediction): Record<string, string | string[] | number> {
  if (value !== undefined) return { prediction: +value.toPrecision(7) };
  return labels ? { prediction: labels } : { prediction: label, score: +score.toFixed(4) };
}

/** A heading that the table does not have yet. */
function unused(name: string, headings: string[]): string {
  const taken = new Set(headings.map(folded));
  let candidate = name;
  for (let suffix = 2; taken.has(folded(candidate)); suffix++) candidate = `${name}_${suffix}`;
  return candidate;
}

/** A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first. */
const asPlainText = (cell: string) =>
  /^[=+\-@\uFF1D\uFF0B\uFF0D\uFF20]./s.test(cell) && !looksNumeric(cell) ? `'${cell}` : cell;

function delimited(table: Table, headings: string[], answers: unknown[][], delimiter: string): string {
  const hasDecimalCommas =
    delimiter !== "," && table.rows.some(({ cells }) => cells.some((cell) => /^-?\d+,\d+$/.test(cell)));
  const show = (answer: unknown) => {
    if (Array.isArray(answer)) return answer.join("; ");
    return typeof answer === "number" && hasDecimalCommas ? String(answer).replace(".", ",") : String(answer);
  };
  // Every usual separator is quoted, since a spreadsheet may split at another one than ours.
  const quoted = (cell: string) =>
    /["\n\r,;\t]/.test(cell) || cell.includes(delimiter) ? `"${cell.replaceAll('"', '""')}"` : cell;
  const rows = table.rows.map(({ cells }, at) => [...cells.slice(0, table.headings.length), ...answers[at].map(show)]);
  const text = [headings, ...rows]
    .map((cells) => `${cells.map((cell) => quoted(asPlainText(cell))).join(delimiter)}\n`)
    .join("");
  // Without the mark, Excel reads UTF-8 as the local code page.
  return /[^\0-\x7f]/.test(text) ? `\uFEFF${text}` : text;
}

export function writeAnswers(path: string, table: Table, predictions: Prediction[]): void {
  const extension = extname(path).toLowerCase();
  const isJson = extension.includes("json");
  const answers = predictions.map((each) => ({
    ...answerOf(each),
    ...(isJson && each.value === undefined && { scores: each.scores }),
  }));
  const added = Object.keys(answers[0]).map((name) => unused(name, table.headings));
  const headings = [...table.headings, ...added];
  if (!isJson) {
    const delimiter =
      extension === ".tsv" ? "\t" : extension === ".csv" && table.delimiter === "\t" ? "," : (table.delimiter ?? ",");
    return writeFileAtomic(path, delimited(table, headings, answers.map(Object.values), delimiter));
  }
  const records = table.rows.map((row, at) => {
    const values = [...table.headings.map((_, column) => valueAt(row, column)), ...Object.values(answers[at])];
    return JSON.stringify(Object.fromEntries(headings.map((name, column) => [name, values[column]])));
  });
  writeFileAtomic(path, extension === ".json" ? `[\n${records.join(",\n")}\n]\n` : `${records.join("\n")}\n`);
}
