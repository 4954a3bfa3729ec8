import { isRecord } from "../io/json.js";
import { messageOf, UsageError } from "../support/errors.js";
import { folded, MAX_LINES, type Row, type Table } from "./table.js";

const MAX_DEPTH = 64;
const MAX_FIELDS = 10_000;
export const MAX_CELLS = 50_000_000;

/** The value as JSON could hold it. Parquet has 64-bit integers, dates and bytes. */
function plain(value: unknown, where: () => string, depth = 0): unknown {
  if (typeof value === "bigint") return Number.isSafeInteger(Number(value)) ? Number(value) : String(value);
  if (value === undefined || Number.isNaN(value)) return null;
  if (typeof value !== "object" || value === null) return value;
  if (value instanceof Date) return Number.isNaN(value.getTime()) ? null : value.toISOString();
  if (value instanceof Uint8Array) return Buffer.from(value).toString();
  if (depth >= MAX_DEPTH) throw new UsageError(`${where()} nests deeper than the limit of ${MAX_DEPTH} levels.`);
  if (Array.isArray(value)) return value.map((item) => plain(item, where, depth + 1));
  return Object.fromEntries(Object.entries(value).map(([key, item]) => [key, plain(item, where, depth + 1)]));
}

const asCell = (value: unknown): string =>
  value === null ? "" : typeof value === "object" ? JSON.stringify(value) : String(value).trim();

/** Every key of any record is a column. Keys that differ in case or spacing are one, unless a record has both. */
function columnsOf(path: string, records: Record<string, unknown>[]) {
  const headings: string[] = [];
  const columnOf = new Map<string, number>();
  const byFoldedName = new Map<string, number>();
  for (const record of records) {
    for (const key of Object.keys(record)) {
      if (columnOf.has(key)) continue;
      const twin = byFoldedName.get(folded(key));
      const column = twin === undefined || Object.hasOwn(record, headings[twin]) ? headings.push(key) - 1 : twin;
      columnOf.set(key, column);
      byFoldedName.set(folded(key), twin ?? column);
    }
    if (headings.length > MAX_FIELDS)
      throw new UsageError(`${path} has over ${MAX_FIELDS} fields, which is the limit.`);
  }
  return { headings, columnOf };
}

/** A table with a row for each object. `lines` gives each one's line, where the file has one to a line. */
export function tableOfObjects(path: string, objects: readonly unknown[], lines?: number[]): Table {
  const unit = lines ? "line" : "record";
  const lineOf = (index: number) => lines?.[index] ?? index + 1;
  const stray = objects.findIndex((object) => !isRecord(object));
  if (stray >= 0) {
    throw new UsageError(`${path}, ${unit} ${lineOf(stray)}, is not an object of named fields, such as {"text": "…"}.`);
  }
  const records = objects as Record<string, unknown>[];
  const { headings, columnOf } = columnsOf(path, records);
  if (records.length > MAX_LINES || records.length * headings.length > MAX_CELLS) {
    throw new UsageError(`${path} is past the limit of ${MAX_LINES} records or ${MAX_CELLS} values. Use a part of it.`);
  }
  const rows = records.map((record, index): Row => {
    const values = new Array<unknown>(headings.length).fill(null);
    const where = () => `${path}, ${unit} ${lineOf(index)},`;
    for (const [key, value] of Object.entries(record)) values[columnOf.get(key)!] = plain(value, where);
    return { line: lineOf(index), cells: values.map(asCell), values };
  });
  return { path, unit, headings, rows };
}

export function withoutEmptyRows(table: Table): Table {
  const rows = table.rows.filter(({ cells }) => cells.some((cell) => cell !== ""));
  if (rows.length === 0) throw new UsageError(`${table.path} has no records.`);
  return { ...table, rows };
}

/** A chat's turn, which tells a file of one chat from a file of many records. */
const isMessage = (item: object) =>
  /^(content,role|from,value)$/.test(
    String(
      Object.keys(item)
        .map(folded)
        .filter((key) => /^(content|role|from|value)$/.test(key))
        .sort(),
    ),
  );

/** The records of one JSON document: a list, a list under one key, or columns as pandas and `datasets` write them. */
function recordsIn(document: unknown): unknown[] {
  if (!isRecord(document)) return Array.isArray(document) ? document : [document];
  const { columns: names, data } = document;
  if (Array.isArray(names) && Array.isArray(data) && data.every(Array.isArray)) {
    return data.map((row) => Object.fromEntries(names.map((name, at) => [name, row[at]])));
  }
  const fields = Object.entries(document);
  const lists = fields.filter(([, value]) => Array.isArray(value) && isRecord(value[0]) && !isMessage(value[0]));
  if (lists.length === 1) return lists[0][1] as unknown[];
  const keysOf = (column: unknown) => (typeof column === "object" && column !== null ? Object.keys(column) : []);
  const rowKeys = keysOf(fields[0]?.[1]);
  const isColumn = ([, column]: [string, unknown]) => String(keysOf(column)) === String(rowKeys);
  const areColumns = rowKeys.length > 0 && rowKeys.every((key) => /^\d+$/.test(key)) && fields.every(isColumn);
  const isChat = fields.every(([, column]) => isRecord(Object(column)[0]));
  if (!areColumns || isChat) return [document];
  return rowKeys.map((row) => Object.fromEntries(fields.map(([name, column]) => [name, Object(column)[row]])));
}

/** Python's json module writes NaN for an empty cell. */
function parseLeniently(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch (error) {
    if (!text.includes("NaN")) throw error;
    return JSON.parse(text.replace(/"[^"\\]*(?:\\.[^"\\]*)*"|NaN/g, (found) => (found === "NaN" ? "null" : found)));
  }
}

function tryParsing(text: string): { value: unknown } | { error: unknown } {
  try {
    return { value: parseLeniently(text) };
  } catch (error) {
    return { error };
  }
}

function invalid(path: string, line: number | undefined, error: unknown): UsageError {
  const place = line === undefined ? path : `${path}, line ${line},`;
  return new UsageError(`${place} is not valid JSON: ${messageOf(error)}. Correct or remove that part.`);
}

/** One JSON document, or one to a line, whatever the file is called. */
export function parseJsonRecords(path: string, text: string): Table {
  const whole = tryParsing(text);
  if ("value" in whole) return withoutEmptyRows(tableOfObjects(path, recordsIn(whole.value)));
  // Files that were joined have a byte-order mark at each join, which trim() removes.
  const lines = text.split("\n").map((line) => line.trim());
  const numbers = [...lines.keys()].filter((at) => lines[at] !== "").map((at) => at + 1);
  if (numbers.length === 0)
    throw new UsageError(`${path} is empty. It needs a record on each line, or a list of them.`);
  if (!/^\{.*\}$/s.test(lines[numbers[0] - 1]) && !/\.(jsonl|ndjson)$/i.test(path)) {
    const position = /position (\d+)/.exec(messageOf(whole.error))?.[1];
    throw invalid(path, position ? text.slice(0, Number(position)).split("\n").length : undefined, whole.error);
  }
  const records = numbers.map((number) => {
    const parsed = tryParsing(lines[number - 1]);
    if ("error" in parsed) throw invalid(path, number, parsed.error);
    return parsed.value;
  });
  return withoutEmptyRows(tableOfObjects(path, records, numbers));
}
