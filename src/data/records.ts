/** The one reader of files of records: CSV and its like, JSON, JSON Lines and Parquet. */
import { closeSync } from "node:fs";
import { openForReading, readBytes } from "../io/files.js";
import { readTextFile } from "../io/index.js";
import { UsageError } from "../support/errors.js";
import { parseJsonRecords } from "./json-records.js";
import { readParquet } from "./parquet-records.js";
import { MAX_BYTES, MAX_LINES, parseTable, type Table, type TableOptions } from "./table.js";

export { tableOfObjects } from "./json-records.js";
export { columnIndex, describeCell, describeRow, findColumn, type Row, type Table, valueAt } from "./table.js";

export function isParquet(path: string): boolean {
  const { descriptor, size } = openForReading(path);
  try {
    // A pipe has no size, and what is read from it here would be lost.
    const start = size === 0 ? "" : Buffer.from(readBytes(descriptor, 4, 0)).toString("latin1");
    return start === "PAR1" && (/\.(parquet|pq)$/i.test(path) || endsAsParquet(descriptor, size));
  } finally {
    closeSync(descriptor);
  }
}

const endsAsParquet = (descriptor: number, size: number) =>
  Buffer.from(readBytes(descriptor, 4, size - 4)).toString("latin1") === "PAR1";

/** A file of records in any format but Parquet. The content decides, since names such as .txt say little. */
export function readTextRecords(path: string, options: TableOptions): Table {
  // Fixed-width exports pad their cells with NUL.
  const text = readTextFile(path, { encoding: options.encoding, maxBytes: MAX_BYTES }).replaceAll("\0", "");
  if (text.split("\n", MAX_LINES + 2).length > MAX_LINES + 1) {
    throw new UsageError(`${path} has over ${MAX_LINES} lines, the limit for a table. Stream it through a DataLoader.`);
  }
  const isJson = /\.(json|jsonl|ndjson)$/i.test(path) || /^\s*(\{\s*"|\[\s*\{)/.test(text);
  return isJson ? parseJsonRecords(path, text) : parseTable(path, text, options);
}

/** A file of records in any format. Records without any value are left out. */
export async function readRecords(path: string, options: TableOptions): Promise<Table> {
  return isParquet(path) ? readParquet(path) : readTextRecords(path, options);
}
