import { UsageError, warnOnce } from "../support/errors.js";
import { describeCell, folded, type Table } from "./table.js";
import { type DecimalMark, looksNumeric, parseNumber, readNumbers } from "./table-numbers.js";

export type Task = "classification" | "regression";

/** Class indices with the name of each, or a numeric target. */
export type Labels = { values: Int32Array; classes: string[] } | { values: Float32Array; classes?: undefined };

const MISSING = /^(|n\/?a|#n\/a|nan|null|\?)$/i;

function inferTask(table: Table, column: number, decimal: DecimalMark): Task {
  const cells = table.rows.map((row) => row.cells[column]);
  const numeric = cells.filter(looksNumeric);
  if (numeric.length < cells.length / 2) return "classification";
  const distinct = new Set(numeric.map((cell) => parseNumber(cell, decimal)));
  if (![...distinct].every(Number.isInteger)) return "regression";
  const text = table.rows.find((row) => !looksNumeric(row.cells[column]));
  const areIndices = [...distinct].every((value) => value >= 0 && value < distinct.size);
  if (!text && areIndices && distinct.size <= cells.length / 2) return "classification";
  const doubt = text
    ? `${describeCell(table, text, column)} among numbers`
    : `${table.path} has whole numbers in column "${table.headings[column]}"`;
  throw new UsageError(`${doubt}, which could be classes or amounts. Set task to "classification" or "regression".`);
}

function readClasses(table: Table, column: number, decimal: DecimalMark, exactLabels: boolean): Labels {
  const cells = table.rows.map((row) => row.cells[column]);
  const areNumbers = cells.every((cell) => looksNumeric(cell) && !Number.isNaN(parseNumber(cell, decimal)));
  const keys = cells.map((cell) =>
    areNumbers ? String(parseNumber(cell, decimal)) : exactLabels ? cell : folded(cell),
  );
  const names = new Map<string, string>();
  keys.forEach((key, row) => {
    const name = areNumbers ? key : cells[row];
    if (!names.has(key)) names.set(key, name);
    if (names.get(key) === name) return;
    warnOnce(
      `${table.path}: "${name}" and "${names.get(key)}" are read as one class. Set exactLabels to keep them apart.`,
    );
  });
  const sorted = areNumbers ? [...names.keys()].sort((a, b) => Number(a) - Number(b)) : [...names.keys()].sort();
  const indexOf = new Map(sorted.map((key, index) => [key, index]));
  return { values: Int32Array.from(keys, (key) => indexOf.get(key)!), classes: sorted.map((key) => names.get(key)!) };
}

export function readLabels(
  table: Table,
  column: number,
  decimal: DecimalMark,
  { task, exactLabels }: { task: Task | "auto"; exactLabels: boolean },
): Labels {
  // "NA" can be a class, such as North America, but only if the user says that these are classes.
  const isMissing = (cell: string) => (task === "classification" ? cell === "" : MISSING.test(cell));
  const unlabelled = table.rows.find((row) => isMissing(row.cells[column]));
  if (unlabelled) {
    const ifClass = unlabelled.cells[column] === "" ? "" : ' If it is a class, set task to "classification".';
    throw new UsageError(`${describeCell(table, unlabelled, column)}. Give the row a label or remove it.${ifClass}`);
  }
  if ((task === "auto" ? inferTask(table, column, decimal) : task) === "classification") {
    return readClasses(table, column, decimal, exactLabels);
  }
  return { values: new Float32Array(readNumbers(table, [column], decimal, "Correct or remove the row.")) };
}
