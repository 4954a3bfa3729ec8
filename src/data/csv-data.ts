import type * as tf from "@tensorflow/tfjs";
import { z } from "zod";
import { UsageError, warnOnce } from "../support/errors.js";
import { parseOptions } from "../support/options.js";
import type { Batch } from "./collate.js";
import { type Request, splitOptions } from "./labeled-data.js";
import { columnNames, type EncodedRows, exactLabelsOption, fileOptions, RecordData } from "./record-data.js";
import { dateOrderSchema, type InputsOf, inputsOf } from "./signature.js";
import { commonOptions } from "./split-data.js";
import { columnIndex, findColumn, folded, type Table } from "./table.js";
import { type ColumnKind, describeColumns, kindOf, learnColumn } from "./table-columns.js";
import { encodeTable, numberColumns } from "./table-inputs.js";
import type { MarkedTable } from "./table-labels.js";

type TableInputs = InputsOf<"table">;

const LEFT_OUT_BECAUSE: Partial<Record<ColumnKind, string>> = { empty: "empty", unique: "names, ids or free text" };

/** A table: `xs` holds features [batch, width], and `ys` int32 classes [batch] or a float target [batch, 1]. */
export class CSVData extends RecordData<tf.Tensor, Batch> {
  static readonly options = z.strictObject({
    path: z.string().min(1).optional().meta({ path: true }).describe("A table: CSV, JSON, JSON Lines or Parquet."),
    label: z.string().min(1).optional().describe("Heading of the column to predict."),
    task: z
      .enum(["auto", "classification", "regression"])
      .default("auto")
      .describe("Whether labels are classes or amounts."),
    exactLabels: exactLabelsOption,
    features: z.array(z.string()).min(1).optional().describe("Input columns, in order. By default, all but the label."),
    exclude: z.array(z.string()).default([]).describe("Columns to leave out, such as names and ids."),
    categories: z.array(z.string()).default([]).describe("Columns to read as categories, such as postal codes."),
    standardize: z
      .boolean()
      .optional()
      .describe("Scale numbers to the training rows' mean 0 and deviation 1. Off by default."),
    dateOrder: dateOrderSchema.optional().describe("Whether the day or the month comes first, where no date shows it."),
    ...fileOptions,
    batchSize: commonOptions.batchSize(32),
    ...splitOptions("table"),
  });

  protected readonly settings: z.output<typeof CSVData.options>;
  protected readonly policy = { skipsUnlabelled: false };
  #kinds?: { rows: Table["rows"]; kinds: Map<number, ColumnKind> };
  #leftOut: string[] = [];

  constructor(options: z.input<typeof CSVData.options>) {
    super();
    this.settings = parseOptions("CSVData", CSVData.options, options);
    this.checkSources();
  }

  /** Headings of the input columns, after `setup`. */
  get features(): string[] {
    return this.signature ? columnNames(this.signature.inputs) : [];
  }

  /** What `standardize` subtracted from each of `features`, and divided it by. A category has 0 and 1. */
  get statistics(): { mean: number[]; std: number[] } | undefined {
    const inputs = inputsOf("table", this.signature?.inputs, "CSVData");
    if (!inputs?.standardize) return undefined;
    const columns = inputs.columns.map((column) => (column.kind === "category" ? { mean: 0, std: 1 } : column));
    return { mean: columns.map(({ mean }) => mean), std: columns.map(({ std }) => std) };
  }

  protected inputColumns({ known }: Request): string[] {
    const trained = inputsOf("table", known.inputs, "CSVData");
    return trained ? columnNames(trained) : (this.settings.features ?? []);
  }

  protected numberColumns(table: Table, request: Request): string[] {
    const trained = inputsOf("table", request.known.inputs, "CSVData");
    if (trained) return numberColumns(trained);
    const kinds = [...this.#kindsIn(table, request)];
    return kinds.flatMap(([column, kind]) => (kind === "number" ? [table.headings[column]] : []));
  }

  protected chooseInputs(request: Request, training?: { table: MarkedTable; train: number[] }): TableInputs {
    const trained = inputsOf("table", request.known.inputs, "CSVData");
    if (trained) return this.#checked(trained);
    const { table, train } = training!;
    if (request.checkpointVersion === 1) {
      warnOnce(
        `The checkpoint is too old to hold classes, columns or statistics, so they come from ${table.path}. ` +
          "Results are right only if that is the table it was trained on.",
      );
    }
    const { standardize = false, dateOrder, label } = this.settings;
    const kinds = [...this.#kindsIn(table, request)];
    this.#kinds = undefined;
    this.#leftOut = kinds.flatMap(([column, kind]) =>
      kind in LEFT_OUT_BECAUSE ? [`${table.headings[column]} (${LEFT_OUT_BECAUSE[kind]})`] : [],
    );
    const columns = kinds.flatMap(([column, kind]) =>
      kind === "empty" || kind === "unique"
        ? []
        : [learnColumn(table, column, kind, train, { decimal: table.decimal, dateOrder })],
    );
    if (columns.length > 0)
      return { kind: "table", columns, standardize, ...(table.decimal === "," && { decimal: "," }) };
    const hint =
      this.#leftOut.length > 0 ? ` Left out: ${this.#leftOut.join(", ")}. For text, use LabeledTextData.` : "";
    throw new UsageError(`${table.path} has no column left to predict "${label}" from.${hint}`);
  }

  protected encode(table: MarkedTable, inputs: TableInputs): EncodedRows<tf.Tensor> {
    const columns = columnNames(inputs)
      .slice(0, 12)
      .map((name) => columnIndex(table, name));
    const describe = (row: number) => {
      const { line, cells } = table.rows[row];
      return `${table.unit} ${line}: ${columns.map((column) => `${table.headings[column]} = ${cells[column]}`).join(", ")}`;
    };
    return {
      batch: encodeTable(table, inputs, { decimal: table.decimal, dateOrder: this.settings.dateOrder }),
      describe,
    };
  }

  protected describeInputs({ columns }: TableInputs): string {
    return describeColumns(columns, this.#leftOut);
  }

  /** The weights fix the inputs, so an option that asks for others is refused. */
  #checked(trained: TableInputs): TableInputs {
    const { standardize = trained.standardize, features, exclude, categories } = this.settings;
    const names = columnNames(trained);
    const has = (list: string[], name: string) => list.some((other) => folded(other) === folded(name));
    const refuse = (option: string, truth: string) => {
      throw new UsageError(`CSVData: ${option} does not fit the model, which was trained ${truth}. Change it back.`);
    };
    if (standardize !== trained.standardize) refuse("standardize", trained.standardize ? "with it" : "without it");
    const wanted = (features ?? names).filter((name) => !has(exclude, name));
    if (wanted.some((name) => !has(names, name)) || names.some((name) => !has(wanted, name))) {
      refuse(names.some((name) => has(exclude, name)) ? "exclude" : "features", `on the columns ${names.join(", ")}`);
    }
    const changed = trained.columns.find(({ name, kind }) => kind !== "category" && has(categories, name));
    if (changed) refuse("categories", `with "${changed.name}" as a ${changed.kind}`);
    return trained;
  }

  /** The kind of each input column, in order. */
  #kindsIn(table: Table, request: Request): Map<number, ColumnKind> {
    if (this.#kinds?.rows === table.rows) return this.#kinds.kinds;
    const { features, exclude, categories } = this.settings;
    const [label] = this.labelColumns(request);
    const labelColumn = columnIndex(table, label);
    // Only the training table has to hold the columns that are not used.
    const isTraining = table.path === request.trainingPaths?.[0];
    const indices = (names: string[]) => names.map((name) => (isTraining ? columnIndex : findColumn)(table, name));
    const [excluded, categorical] = [indices(exclude), indices(categories)];
    const listed = features?.map((name) => columnIndex(table, name));
    if (listed?.includes(labelColumn))
      throw new UsageError(`CSVData: features includes the label "${label}". Remove it.`);
    const columns = (listed ?? [...table.headings.keys()]).filter((column) => {
      if (table.headings[column] !== "") return column !== labelColumn && !excluded.includes(column);
      const hasValues = table.rows.some(({ cells }) => cells[column] !== "");
      if (hasValues) warnOnce(`${table.path}: column ${column + 1} has no heading and is left out.`);
      return false;
    });
    const kinds = new Map(
      columns.map((column): [number, ColumnKind] => {
        const kind = categorical.includes(column) ? "category" : kindOf(table, column);
        // A column that was asked for by name is never left out.
        return [column, listed && kind in LEFT_OUT_BECAUSE ? "category" : kind];
      }),
    );
    if (isTraining) this.#kinds = { rows: table.rows, kinds };
    return kinds;
  }
}
