import { UsageError, warnOnce } from "../support/errors.js";
import { type Labels, namedLabels, type Task } from "./signature.js";
import { columnIndex, describeCell, folded, type Row, type Table, valueAt } from "./table.js";
import { type DecimalMark, isMissing, looksNumeric, numberAt, parseNumber, readNumber } from "./table-numbers.js";
import { classFinder, type Targets, unknownClassAdvice } from "./targets.js";

const MAX_CLASSES = 100_000;

export interface LabelOptions {
  task: Task | "auto";
  exactLabels?: boolean;
  labelSeparator?: string;
  /** Whole numbers are classes, without asking, if there are at most this many. */
  mostNumberedClasses?: number;
}

/** A table with the decimal mark of its numbers. */
export type MarkedTable = Table & { decimal: DecimalMark };

/** A list, or one written in a cell as JSON or Python prints it. */
function listIn(value: unknown): string[] | undefined {
  if (Array.isArray(value)) return value.map((item) => String(item ?? "").trim());
  const inside = typeof value === "string" ? /^\[(.*)\]$/s.exec(value.trim())?.[1] : undefined;
  if (inside === undefined) return undefined;
  const items = [...inside.matchAll(/"((?:[^"\\]|\\.)*)"|'((?:[^'\\]|\\.)*)'|[^,\s][^,]*/g)];
  return items.map(([bare, double, single]) => (double ?? single)?.replace(/\\(["'\\])/g, "$1") ?? bare.trim());
}

function namesIn(row: Row, column: number, { task, separator }: Labels): string[] {
  const cell = row.cells[column];
  if (task !== "multi-label") return [cell];
  const names = listIn(valueAt(row, column)) ?? cell.split(separator ?? /[,;|]/).map((name) => name.trim());
  return names.filter((name) => name !== "");
}

function inferTask(table: MarkedTable, columns: number[], options: LabelOptions): Task {
  const [column] = columns;
  const cells = table.rows.map((row) => row.cells[column]);
  const areLists = table.rows.every((row) => row.cells[column] === "" || listIn(valueAt(row, column)));
  if (columns.length > 1 || options.labelSeparator !== undefined || (areLists && cells.some(Boolean))) {
    return "multi-label";
  }
  const given = cells.filter((cell) => !isMissing(cell));
  const numeric = given.filter(looksNumeric);
  if (numeric.length === 0 || numeric.length < given.length / 2) return "classification";
  const distinct = new Set(numeric.map((cell) => parseNumber(cell, table.decimal)));
  if (![...distinct].every(Number.isInteger)) return "regression";
  const text = table.rows.find(({ cells }) => !looksNumeric(cells[column]) && !isMissing(cells[column]));
  const areIndices = [...distinct].every((value) => value >= 0 && value < distinct.size);
  const areFew = distinct.size <= (options.mostNumberedClasses ?? 0);
  if (!text && (areIndices || areFew) && distinct.size <= given.length / 2) return "classification";
  const doubt = text
    ? `${describeCell(table, text, column)} among numbers`
    : `${table.path} has whole numbers in column "${table.headings[column]}"`;
  throw new UsageError(`${doubt}, which could be classes or amounts. Set task to "classification" or "regression".`);
}

/** "1.0" and "1" are one class. */
const asNumberName = (cell: string, decimal: DecimalMark) =>
  looksNumeric(cell) && !Number.isNaN(parseNumber(cell, decimal)) ? String(parseNumber(cell, decimal)) : undefined;

function findClasses(tables: MarkedTable[], labels: Labels): string[] {
  const spellings = new Map<string, string | undefined>();
  for (const table of tables) {
    const column = columnIndex(table, labels.columns[0]);
    for (const row of table.rows) {
      for (const name of namesIn(row, column, labels)) {
        if (!spellings.has(name)) spellings.set(name, asNumberName(name, table.decimal));
      }
    }
  }
  if (spellings.size > MAX_CLASSES) {
    throw new UsageError(`${tables[0].path} has over ${MAX_CLASSES} classes, the limit. Check that label is right.`);
  }
  const numbers = [...new Set(spellings.values())];
  if (!numbers.includes(undefined)) return (numbers as string[]).sort((a, b) => Number(a) - Number(b));
  const names = new Map<string, string>();
  for (const name of spellings.keys()) {
    const key = labels.exact ? name : folded(name);
    if (!names.has(key)) names.set(key, name);
    if (names.get(key) === name) continue;
    warnOnce(
      `${tables[0].path}: "${name}" and "${names.get(key)}" are read as one class. Set exactLabels to keep them apart.`,
    );
  }
  return [...names.keys()].sort().map((key) => names.get(key)!);
}

export function taskOf(table: MarkedTable, columns: string[], options: LabelOptions): Task {
  const indices = columns.map((name) => columnIndex(table, name));
  const task = options.task === "auto" ? inferTask(table, indices, options) : options.task;
  if (task === "multi-label" || (columns.length === 1 && options.labelSeparator === undefined)) return task;
  throw new UsageError(`Several label columns, or labelSeparator, need task to be "multi-label", but it is "${task}".`);
}

/** Whether a row has no label. "NA" can be a class, such as North America, but only where it is known to be one. */
export function unlabelledTest(table: Table, columns: string[], task: Task, isClass: (cell: string) => boolean) {
  const column = columnIndex(table, columns[0]);
  return ({ cells }: Row) =>
    task !== "multi-label" && (cells[column] === "" || (isMissing(cells[column]) && !isClass(cells[column])));
}

/** "red; blue" beside "red" and "blue" is most likely two labels. */
function warnOfLists(path: string, names: string[]): void {
  const known = new Set(names.map(folded));
  const list = names.find((name) => /[,;|]/.test(name) && name.split(/[,;|]/).every((part) => known.has(folded(part))));
  if (list) warnOnce(`${path}: "${list}" is read as one class. If it is several labels, set task to "multi-label".`);
}

/** The classes of all the tables, sorted. Their rows must all have a label. */
export function learnLabels(tables: MarkedTable[], columns: string[], task: Task, options: LabelOptions): Labels {
  const headings = columns.map((name) => tables[0].headings[columnIndex(tables[0], name)]);
  const labels = {
    ...namedLabels(task, headings, headings),
    exact: options.exactLabels ?? false,
    separator: options.labelSeparator ?? null,
  };
  if (task === "regression" || columns.length > 1) return labels;
  const names = findClasses(tables, labels);
  if (task === "classification" && options.task === "auto") warnOfLists(tables[0].path, names);
  const known = new Set(names.map(folded));
  const twin = labels.exact
    ? undefined
    : names.find((name) => /[.!]$/.test(name) && known.has(folded(name.slice(0, -1))));
  if (twin)
    warnOnce(
      `${tables[0].path}: "${twin}" and "${twin.slice(0, -1)}" are read as two classes. Correct one if they are the same.`,
    );
  if (names.length > 0) return { ...labels, names };
  throw new UsageError(`${tables[0].path} has no label in column "${headings[0]}". Check that label is right.`);
}

function isTicked(table: MarkedTable, row: Row, column: number): boolean {
  const cell = row.cells[column];
  const value = /^(yes|y|x)$/i.test(cell) ? 1 : /^(no|n|)$/i.test(cell) ? 0 : numberAt(row, column, table.decimal);
  if (value === 0 || value === 1) return value === 1;
  throw new UsageError(`${describeCell(table, row, column)}. With a column for each label, cells hold 1 or 0.`);
}

export function readTargets(table: MarkedTable, labels: Labels, columns: string[]): Targets {
  const indices = columns.map((name) => columnIndex(table, name));
  const [first] = indices;
  if (labels.task === "regression") {
    return table.rows.map((row) => readNumber(table, row, first, table.decimal, "Correct or remove the row."));
  }
  const find = classFinder(labels);
  const found = new Map<string, number>();
  const classOf = (name: string, where: () => string): number => {
    const index = found.get(name) ?? find(name) ?? find(asNumberName(name, table.decimal) ?? name);
    if (index === undefined) throw new UsageError(`${where()}, ${unknownClassAdvice(name, labels)}`);
    found.set(name, index);
    return index;
  };
  if (indices.length > 1) {
    const classes = columns.map((name) => classOf(name, () => `${table.path} has the label column "${name}"`));
    return table.rows.map((row) => classes.filter((_, at) => isTicked(table, row, indices[at])));
  }
  const lists = table.rows.map((row) => [
    ...new Set(namesIn(row, first, labels).map((name) => classOf(name, () => describeCell(table, row, first)))),
  ]);
  return labels.task === "multi-label" ? lists : lists.flat();
}
