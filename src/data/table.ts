import { CsvError, type Options, parse } from "csv-parse/sync";
import { UsageError } from "../support/errors.js";
import { suggest } from "../support/options.js";

export interface Row {
  line: number;
  /** Each value as text, without spaces around it. */
  cells: string[];
  /** The values themselves, where the format has types: JSON, Parquet, or objects in memory. */
  values?: unknown[];
  /** Its own file, in a table that joins several. */
  source?: Pick<Table, "path" | "unit">;
}

export interface Table {
  path: string;
  /** Undefined where the rows did not come from delimited text. */
  delimiter?: string;
  /** What a row's `line` counts. */
  unit: "line" | "record";
  headings: string[];
  rows: Row[];
}

const DELIMITERS = [",", ";", "\t", "|"];
export const MAX_BYTES = 128 * 2 ** 20;
export const MAX_LINES = 2_000_000;
/** How far down the headings may be, below titles and notes. */
const HEADING_SEARCH_LINES = 50;

/** Names and labels match whatever their letter case, spacing and Unicode form. */
export const folded = (name: string) =>
  name
    .normalize("NFKC")
    .toLowerCase()
    .replace(/[\s_]+/g, " ")
    .trim();

const countFilled = ({ cells }: Row) => cells.filter((cell) => cell !== "").length;
const rowKey = (cells: string[]) => cells.map(folded).join("\n").trimEnd();

function parseRows(text: string, options: Options): Row[] {
  const rows: Row[] = [];
  parse(text, {
    relax_column_count: true,
    relax_quotes: true,
    ltrim: true,
    ...options,
    on_record(cells: string[], { lines }) {
      const row = { line: lines, cells: cells.map((cell) => cell.trim()) };
      if (countFilled(row) > 0) rows.push(row);
      return null;
    },
  });
  return rows;
}

/** The headings are the row that names the most known columns, and the delimiter is the one that splits it the most. */
function findHeadings(path: string, text: string, columns: string[], delimiters: string[], leastColumns: number) {
  const topLines = text.split("\n", HEADING_SEARCH_LINES).join("\n");
  const candidates = delimiters.flatMap((delimiter) =>
    parseRows(topLines, { delimiter, skip_records_with_error: true }).map((row) => ({ delimiter, row })),
  );
  if (candidates.length === 0) throw new UsageError(`${path} is empty. It needs a row of headings and rows of data.`);
  candidates.sort((a, b) => countFilled(b.row) - countFilled(a.row));
  const known = new Set(columns.map(folded));
  const countKnown = ({ cells }: Row) => new Set(cells.map(folded).filter((cell) => known.has(cell))).size;
  const [found] = candidates
    .filter(({ row }) => countFilled(row) >= leastColumns && countKnown(row) > 0)
    .sort((a, b) => countKnown(b.row) - countKnown(a.row));
  if (found) return found;
  const [column] = columns;
  const widest = candidates[0].row;
  if (countFilled(widest) < leastColumns) {
    throw new UsageError(`${path} seems to have only one column. Set delimiter to the character between its columns.`);
  }
  throw new UsageError(
    `${path} has no column "${column}" among its headings (line ${widest.line}). ${suggest(column, widest.cells.slice(0, 30))}`,
  );
}

export interface TableOptions {
  /** Names of which the headings hold at least one. */
  columns: string[];
  delimiter?: string;
  encoding?: string;
  leastColumns?: number;
}

/** Parses delimited text, skipping titles, empty rows and repeated headings. */
export function parseTable(path: string, text: string, options: TableOptions): Table {
  const delimiters = options.delimiter === undefined ? DELIMITERS : [options.delimiter];
  const { delimiter, row: heading } = findHeadings(path, text, options.columns, delimiters, options.leastColumns ?? 1);
  let rows: Row[];
  try {
    rows = parseRows(text, { delimiter, from_line: heading.line + 1 });
  } catch (error) {
    throw error instanceof CsvError ? new UsageError(`${path} is not valid CSV. ${error.message}.`) : error;
  }
  const headings = heading.cells.slice(0, heading.cells.findLastIndex((cell) => cell !== "") + 1);
  const headingKey = rowKey(headings);
  rows = rows.filter(({ cells }) => folded(cells[0]) !== folded(headings[0]) || rowKey(cells) !== headingKey);
  if (rows.length === 0) throw new UsageError(`${path} has headings but no rows of data.`);
  const ragged = rows.find(
    ({ cells }) => cells.length < headings.length || cells.some((cell, at) => at >= headings.length && cell !== ""),
  );
  if (ragged) {
    throw new UsageError(
      `${path}, line ${ragged.line}, has ${ragged.cells.length} cells under ${headings.length} headings. ` +
        `Complete or remove the row, and quote any value that contains ${JSON.stringify(delimiter)}.`,
    );
  }
  return { path, delimiter, unit: "line", headings, rows };
}

/** Undefined if there is no such column. An exact match wins over one that differs in case or spacing. */
export function findColumn({ path, headings }: Table, name: string): number | undefined {
  const isSame = headings.includes(name)
    ? (at: number) => headings[at] === name
    : (at: number) => folded(headings[at]) === folded(name);
  const matches = [...headings.keys()].filter(isSame);
  if (matches.length > 1) throw new UsageError(`${path} has ${matches.length} columns named "${name}". Rename one.`);
  return matches[0];
}

export function columnIndex(table: Table, name: string): number {
  const column = findColumn(table, name);
  if (column !== undefined) return column;
  throw new UsageError(`${table.path} has no column "${name}". ${suggest(name, table.headings.slice(0, 30))}`);
}

/** A value as its format holds it: text in a CSV file, and anything in the others. */
export const valueAt = (row: Row, column: number): unknown => (row.values ?? row.cells)[column];

/** A row, in the words of an error message. */
export function describeRow(table: Table, row: Row): string {
  const { path, unit } = row.source ?? table;
  return `${path}, ${unit} ${row.line}`;
}

/** A cell, in the words of an error message. */
export function describeCell(table: Table, row: Row, column: number): string {
  const value = row.cells[column] === "" ? "an empty cell" : JSON.stringify(row.cells[column].slice(0, 40));
  return `${describeRow(table, row)}, has ${value} in column "${table.headings[column]}"`;
}

/** The named columns of several tables, one below the other. */
export function joinTables(tables: Table[], headings: string[]): Table {
  const rows = tables.flatMap((source) => {
    const columns = headings.map((name) => columnIndex(source, name));
    const pick = <Value>(values: Value[]) => columns.map((column) => values[column]);
    return source.rows.map(({ line, cells, values }) => ({
      line,
      cells: pick(cells),
      values: values && pick(values),
      source,
    }));
  });
  const path = `${tables[0].path} and ${tables.length - 1} more`;
  if (rows.length > MAX_LINES) throw new UsageError(`${path} have over ${MAX_LINES} rows, the limit for a table.`);
  return { ...tables[0], path, headings, rows };
}
