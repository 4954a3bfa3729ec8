import * as tf from "@tensorflow/tfjs";
import { z } from "zod";
import { UsageError, warnOnce } from "../support/errors.js";
import { parseOptions } from "../support/options.js";
import type { Batch } from "./collate.js";
import type { BatchDataset } from "./datasets.js";
import { permutation } from "./shuffle.js";
import { checkShares, commonOptions, heldOut, SplitData, type Splits } from "./split-data.js";
import { readTextRecords } from "./records.js";
import { columnIndex, type Table } from "./table.js";
import { type Labels, readLabels } from "./table-labels.js";
import { type DecimalMark, detectDecimalMark, readNumbers } from "./table-numbers.js";

const FEATURE_FIX = "Correct the cell, or name the column in exclude.";

function rowsDataset(features: Float64Array, width: number, rows: number[], labels?: Labels): BatchDataset<Batch> {
  return {
    length: rows.length,
    getBatch(indices) {
      const chosen = indices.map((index) => rows[index]);
      const values = new Float32Array(chosen.length * width);
      chosen.forEach((row, at) => values.set(features.subarray(row * width, (row + 1) * width), at * width));
      const xs = tf.tensor2d(values, [chosen.length, width]);
      if (!labels) return { xs } as Partial<Batch> as Batch;
      const ys = chosen.map((row) => labels.values[row]);
      return { xs, ys: labels.classes ? tf.tensor1d(ys, "int32") : tf.tensor2d(ys, [ys.length, 1]) };
    },
  };
}

/** Each column's mean and standard deviation over `rows`. A constant column gets a deviation of 1. */
function columnStatistics(features: Float64Array, width: number, rows: number[]): { mean: number[]; std: number[] } {
  const average = (term: (row: number) => number) => rows.reduce((sum, row) => sum + term(row), 0) / rows.length;
  const mean = Array.from({ length: width }, (_, column) => {
    // Summing differences keeps a constant column's mean exact.
    const first = features[rows[0] * width + column];
    return first + average((row) => features[row * width + column] - first);
  });
  const std = mean.map(
    (centre, column) => Math.sqrt(average((row) => (features[row * width + column] - centre) ** 2)) || 1,
  );
  return { mean, std };
}

/** A table: `xs` holds features [batch, columns], and `ys` int32 classes [batch] or a float target [batch, 1]. */
export class CSVData extends SplitData {
  static readonly options = z.strictObject({
    path: z.string().min(1).meta({ path: true }).describe("A table with a row of headings."),
    label: z.string().min(1).describe("Heading of the column to predict."),
    task: z
      .enum(["auto", "classification", "regression"])
      .default("auto")
      .describe("Whether labels are classes or amounts."),
    exactLabels: z.boolean().default(false).describe("Keep apart class names that differ only in case or spacing."),
    features: z.array(z.string()).min(1).optional().describe("Input columns, in order. By default, all but the label."),
    exclude: z.array(z.string()).default([]).describe("Columns to leave out, such as names and ids."),
    standardize: z.boolean().default(false).describe("Scale inputs to the training rows' mean 0 and deviation 1."),
    predictPath: z.string().optional().meta({ path: true }).describe("A table of rows to predict. It needs no label."),
    delimiter: z.string().min(1).optional().describe("Between cells. Comma, semicolon, tab and bar need no setting."),
    decimal: z.enum([".", ","]).optional().describe("The decimal mark, where the numbers do not show it."),
    encoding: commonOptions.encoding,
    batchSize: commonOptions.batchSize(32),
    valShare: commonOptions.valShare(0.1),
    testShare: commonOptions.testShare,
    splitSeed: z.int().nonnegative().default(0).describe("Chooses the held-out rows, whatever the run's seed."),
    shuffle: commonOptions.shuffle,
  });

  /** Headings of the input columns, after `setup`. */
  features: string[] = [];
  /** The name of each class index, after `setup`; undefined for a numeric target. */
  classes?: string[];
  /** What `standardize` subtracted and divided by, to prepare other inputs the same way. */
  statistics?: { mean: number[]; std: number[] };
  protected readonly settings: z.output<typeof CSVData.options>;

  constructor(options: z.input<typeof CSVData.options>) {
    super();
    this.settings = parseOptions("CSVData", CSVData.options, options);
    checkShares("CSVData", this.settings);
  }

  override setup(): void {
    if (this.splits) return;
    const { path, label, delimiter, encoding, standardize, predictPath } = this.settings;
    const table = readTextRecords(path, { columns: [label], delimiter, encoding, leastColumns: 2 });
    const labelColumn = columnIndex(table, label);
    const columns = this.featureColumns(table, labelColumn);
    const decimal = this.decimalMark(table, [...columns, labelColumn]);
    const labels = readLabels(table, labelColumn, decimal, this.settings);
    const values = readNumbers(table, columns, decimal, FEATURE_FIX);
    const rows = this.splitRows(table.rows.length);
    this.features = columns.map((column) => table.headings[column]);
    this.classes = labels.classes;
    if (standardize) this.statistics = columnStatistics(values, columns.length, rows.train);
    const features = this.scaled(values);
    const dataset = (chosen: number[]) => rowsDataset(features, columns.length, chosen, labels);
    const predict = predictPath === undefined ? undefined : this.rowsToPredict(predictPath);
    this.splits = { train: dataset(rows.train), val: dataset(rows.val), test: dataset(rows.test), predict };
  }

  private featureColumns(table: Table, labelColumn: number): number[] {
    const { features, exclude, label } = this.settings;
    const excluded = new Set(exclude.map((name) => columnIndex(table, name)));
    const listed = features?.map((name) => columnIndex(table, name));
    if (listed?.includes(labelColumn))
      throw new UsageError(`CSVData: features includes the label "${label}". Remove it.`);
    const columns = (listed ?? [...table.headings.keys()]).filter((column) => {
      if (table.headings[column] !== "") return column !== labelColumn && !excluded.has(column);
      const hasValues = table.rows.some(({ cells }) => cells[column] !== "");
      if (hasValues) warnOnce(`${table.path}: column ${column + 1} has no heading and is left out.`);
      return false;
    });
    if (columns.length === 0) throw new UsageError(`${table.path} has no column left to predict "${label}" from.`);
    return columns;
  }

  private decimalMark(table: Table, columns: number[]): DecimalMark {
    return this.settings.decimal ?? detectDecimalMark(table, columns);
  }

  /** At random, because tables are often sorted by their label. Each split keeps the file's order. */
  private splitRows(total: number): Record<"train" | "val" | "test", number[]> {
    const { path, valShare, testShare, splitSeed } = this.settings;
    const [val, test] = [heldOut(total, valShare), heldOut(total, testShare)];
    if (val + test >= total) {
      throw new UsageError(
        `${path} has too few rows (${total}) to hold out ${val + test}. Add rows or lower valShare and testShare.`,
      );
    }
    const rowAt = permutation(total, splitSeed, 0);
    const take = (start: number, length: number) =>
      Array.from({ length }, (_, at) => rowAt(start + at)).sort((a, b) => a - b);
    return { test: take(0, test), val: take(test, val), train: take(test + val, total - test - val) };
  }

  private scaled(values: Float64Array): Float64Array {
    if (!this.statistics) return values;
    const { mean, std } = this.statistics;
    return values.map((value, at) => (value - mean[at % mean.length]) / std[at % std.length]);
  }

  private rowsToPredict(path: string): Splits["predict"] {
    const { delimiter, encoding } = this.settings;
    const table = readTextRecords(path, { columns: this.features, delimiter, encoding });
    const columns = this.features.map((name) => columnIndex(table, name));
    const values = readNumbers(table, columns, this.decimalMark(table, columns), FEATURE_FIX);
    return rowsDataset(this.scaled(values), columns.length, [...table.rows.keys()]);
  }
}
