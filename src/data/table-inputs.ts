/** Turns the rows of any table into a model's inputs, the way that its training rows were. */
import * as tf from "@tensorflow/tfjs";
import { warnOnce } from "../support/errors.js";
import type { Column, DateOrder, InputsOf } from "./signature.js";
import { columnIndex, type Table } from "./table.js";
import { categoryOf, type CellFormats, readDateColumn, readNumberColumn } from "./table-columns.js";
import { detectDateOrder } from "./table-dates.js";
import { listSome } from "./targets.js";

/** The year, the week and the day, in days. Each gives a sine and a cosine, so that December lies next to January. */
export const periodsOf = (column: Column): number[] =>
  column.kind !== "date" ? [] : column.hasTime ? [365.2425, 7, 1] : [365.2425, 7];

export const widthOf = (column: Column): number =>
  column.kind === "category" ? column.categories.length : 1 + 2 * periodsOf(column).length + Number(column.flagsEmpty);

export const inputWidth = ({ columns }: InputsOf<"table">): number =>
  columns.reduce((sum, column) => sum + widthOf(column), 0);

/** Writes one column of one row into `values`, which is all zeros, from `at` on. */
type Writer = (row: number, values: Float32Array, at: number) => void;

function categoryWriter(table: Table, column: number, categories: string[]): Writer {
  const indexOf = new Map(categories.map((category, index) => [category, index]));
  const indices = Int32Array.from(table.rows, ({ cells }) => indexOf.get(categoryOf(cells[column])) ?? -1);
  const unseen = table.rows
    .filter((_, row) => indices[row] < 0)
    .map(({ cells }) => JSON.stringify(cells[column].slice(0, 40)));
  if (unseen.length > 0) {
    warnOnce(
      `${table.path}: column "${table.headings[column]}" has values that training did not see, which count as ` +
        `none of its categories: ${listSome([...new Set(unseen)], 5)}.`,
    );
  }
  return (row, values, at) => void (indices[row] >= 0 && (values[at + indices[row]] = 1));
}

function writerFor(table: Table, column: Column, standardize: boolean, formats: CellFormats): Writer {
  const index = columnIndex(table, column.name);
  if (column.kind === "category") return categoryWriter(table, index, column.categories);
  const fix = "Correct the cell, or leave it empty.";
  const orderOf = (trained: DateOrder | null) => formats.dateOrder ?? detectDateOrder(table, index, trained);
  const read =
    column.kind === "date"
      ? readDateColumn(table, index, orderOf(column.order), fix)
      : readNumberColumn(table, index, formats.decimal, fix);
  const { mean, std } = standardize || column.kind === "date" ? column : { mean: 0, std: 1 };
  const periods = periodsOf(column);
  return (row, values, at) => {
    const isEmpty = Number.isNaN(read[row]);
    values[at++] = ((isEmpty ? column.mean : read[row]) - mean) / std;
    for (const period of periods) {
      const angle = (2 * Math.PI * read[row]) / period;
      values[at++] = isEmpty ? 0 : Math.sin(angle);
      values[at++] = isEmpty ? 0 : Math.cos(angle);
    }
    if (column.flagsEmpty) values[at] = Number(isEmpty);
  };
}

/** The columns in which a decimal mark matters. */
export const numberColumns = ({ columns }: InputsOf<"table">): string[] =>
  columns.flatMap(({ kind, name }) => (kind === "number" ? [name] : []));

/** Checks every cell, and returns a function from row numbers to float32 [rows, width]. Columns are found by name. */
export function encodeTable(table: Table, inputs: InputsOf<"table">, formats: CellFormats) {
  const writers = inputs.columns.map((column) => writerFor(table, column, inputs.standardize, formats));
  const widths = inputs.columns.map(widthOf);
  const width = inputWidth(inputs);
  return (rows: number[]): tf.Tensor => {
    const values = new Float32Array(rows.length * width);
    let at = 0;
    for (const row of rows) {
      for (let column = 0; column < writers.length; at += widths[column++]) writers[column](row, values, at);
    }
    return tf.tensor2d(values, [rows.length, width]);
  };
}
