/** Decides how each input column of a table is read, from the training rows. */
import { UsageError, warnOnce } from "../support/errors.js";
import type { Column, DateOrder } from "./signature.js";
import { describeCell, folded, type Table } from "./table.js";
import { detectDateOrder, looksLikeDate, parseDate } from "./table-dates.js";
import { type DecimalMark, isBoolean, isMissing, looksNumeric, readNumber } from "./table-numbers.js";
import { listSome, statisticsOf } from "./targets.js";

/** Rarer values than these are read as one that training never saw. */
const MAX_CATEGORIES = 1000;
/** A column with more values than this, most of them in one row only, holds names or ids. */
const FEW_VALUES = 20;

export type ColumnKind = Column["kind"] | "empty" | "unique";

/** "None" and a dash can be categories, but among numbers and dates they mean that there is no value. */
const isBlank = (cell: string) => isMissing(cell) || /^(none|[-–—.]|--)$/i.test(cell);

export const categoryOf = (cell: string): string => (isMissing(cell) ? "" : folded(cell).replace(/(?<=\p{L})\.$/u, ""));

export function kindOf({ rows }: Table, column: number): ColumnKind {
  const cells = rows.map((row) => row.cells[column]).filter((cell) => !isBlank(cell));
  if (cells.length === 0) return "empty";
  const numbers = cells.filter((cell) => looksNumeric(cell) || isBoolean(cell));
  // A few cells that differ from the rest are slips, to be pointed out. Many are codes, such as 1, 2 and 3+.
  const fitsAll = (count: number) =>
    count >= cells.length / 2 && cells.length - count <= Math.max(2, cells.length / 50);
  const hasFractions = numbers.length >= cells.length / 2 && numbers.some((cell) => /[.,]/.test(cell));
  if (fitsAll(numbers.length) || hasFractions) return "number";
  if (cells.filter(looksLikeDate).length >= cells.length / 2) return "date";
  const distinct = new Set(cells).size;
  return distinct > FEW_VALUES && distinct > cells.length / 2 ? "unique" : "category";
}

export interface CellFormats {
  decimal: DecimalMark;
  dateOrder?: DateOrder;
}

/** Each row's number, or NaN where its cell is empty. */
export function readNumberColumn(table: Table, column: number, decimal: DecimalMark, fix: string): Float64Array {
  return Float64Array.from(table.rows, (row) =>
    isBlank(row.cells[column]) ? NaN : readNumber(table, row, column, decimal, fix),
  );
}

/** Each row's days since 1970, or NaN where its cell is empty. */
export function readDateColumn(table: Table, column: number, order: DateOrder | null, fix: string): Float64Array {
  return Float64Array.from(table.rows, (row) => {
    if (isBlank(row.cells[column])) return NaN;
    const days = parseDate(row.cells[column], order ?? "dmy");
    if (!Number.isNaN(days)) return days;
    throw new UsageError(`${describeCell(table, row, column)}, which is not a date such as 2024-03-31. ${fix}`);
  });
}

function commonestCategories(table: Table, column: number, train: number[]): string[] {
  const counts = new Map<string, number>();
  for (const row of train) {
    const category = categoryOf(table.rows[row].cells[column]);
    counts.set(category, (counts.get(category) ?? 0) + 1);
  }
  const ranked = [...counts.keys()].sort().sort((a, b) => counts.get(b)! - counts.get(a)!);
  return ranked.slice(0, MAX_CATEGORIES).sort();
}

function warnOfIds(table: Table, name: string, values: Float64Array): void {
  const isNamedSo = /(^| )(id|index)$/.test(folded(name)) || /[a-z]I[dD]$/.test(name);
  if (!isNamedSo || values.length <= FEW_VALUES || new Set(values).size < values.length) return;
  warnOnce(`${table.path}: "${name}" is read as an amount. If it only numbers the rows, name it in exclude.`);
}

export function learnColumn(
  table: Table,
  column: number,
  kind: Column["kind"],
  train: number[],
  formats: CellFormats,
): Column {
  const name = table.headings[column];
  if (kind === "category") return { kind, name, categories: commonestCategories(table, column, train) };
  const fix = "Correct the cell, or name the column in categories or exclude.";
  const order = kind === "date" ? (formats.dateOrder ?? detectDateOrder(table, column, null)) : null;
  const values =
    kind === "date" ? readDateColumn(table, column, order, fix) : readNumberColumn(table, column, formats.decimal, fix);
  const present = train.map((row) => values[row]).filter((value) => !Number.isNaN(value));
  const measured = { name, ...statisticsOf(present), flagsEmpty: present.length < train.length };
  if (kind === "date") return { kind, ...measured, order, hasTime: !present.every(Number.isInteger) };
  warnOfIds(table, name, values);
  return { kind, ...measured };
}

/** How the columns were read, for one line of output. */
export function describeColumns(columns: Column[], leftOut: string[]): string {
  const describe = (column: Column) => {
    if (column.kind === "category") return `${column.name} (${column.categories.length} values)`;
    const order = column.kind === "date" && column.order && (column.order === "dmy" ? "day first" : "month first");
    const notes = [order, column.flagsEmpty && "some empty"].filter(Boolean);
    return notes.length > 0 ? `${column.name} (${notes.join(", ")})` : column.name;
  };
  const ofKind = (kind: Column["kind"]) => columns.filter((column) => column.kind === kind).map(describe);
  const groups = {
    numbers: ofKind("number"),
    categories: ofKind("category"),
    dates: ofKind("date"),
    "left out": leftOut,
  };
  return Object.entries(groups)
    .flatMap(([group, names]) => (names.length > 0 ? [`${group}: ${listSome(names, 40)}`] : []))
    .join("; ");
}
