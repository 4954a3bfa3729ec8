import { closeSync } from "node:fs";
import { openForReading, readBytes } from "../io/files.js";
import { messageOf, UsageError } from "../support/errors.js";
import { MAX_CELLS, tableOfObjects, withoutEmptyRows } from "./json-records.js";
import { MAX_BYTES, MAX_LINES, type Table } from "./table.js";

const MAX_UNPACKED_BYTES = 4 * MAX_BYTES;

const pastLimit = (path: string, limit: string) =>
  new UsageError(`${path} has over ${limit}, the limit for a table. Use a part of it.`);

function readWhole(path: string): ArrayBuffer {
  const { descriptor, size } = openForReading(path);
  try {
    if (size > MAX_BYTES) throw pastLimit(path, `${MAX_BYTES / 2 ** 20} MiB`);
    return readBytes(descriptor, size, 0).buffer;
  } finally {
    closeSync(descriptor);
  }
}

export async function readParquet(path: string): Promise<Table> {
  const file = readWhole(path);
  const [parquet, { compressors }] = await Promise.all([import("hyparquet"), import("hyparquet-compressors")]);
  let records: Record<string, unknown>[];
  try {
    const metadata = parquet.parquetMetadata(file);
    const chunks = metadata.row_groups.flatMap(({ columns }) => columns.map((column) => column.meta_data));
    const total = (key: "num_values" | "total_uncompressed_size") =>
      chunks.reduce((sum, chunk) => sum + Number(chunk?.[key] ?? 0), 0);
    if (metadata.num_rows > MAX_LINES) throw pastLimit(path, `${MAX_LINES} rows`);
    if (total("num_values") > MAX_CELLS) throw pastLimit(path, `${MAX_CELLS} values`);
    if (total("total_uncompressed_size") > MAX_UNPACKED_BYTES) {
      throw pastLimit(path, `${MAX_UNPACKED_BYTES / 2 ** 20} MiB once unpacked`);
    }
    // pandas stores its row numbers as a column, which would pass for an input.
    const names = parquet.parquetSchema(metadata).children.map(({ element }) => element.name);
    const columns = names.filter((name) => !/^__index_level_\d+__$/.test(name));
    records = await parquet.parquetReadObjects({ file, metadata, columns, compressors });
  } catch (error) {
    if (error instanceof UsageError) throw error;
    throw new UsageError(`${path} is not a Parquet file that can be read (${messageOf(error)}). Save it again.`);
  }
  return withoutEmptyRows(tableOfObjects(path, records));
}
