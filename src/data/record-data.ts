import { createHash } from "node:crypto";
import { basename } from "node:path";
import { z } from "zod";
import { UsageError, warnOnce } from "../support/errors.js";
import type { BatchDataset } from "./datasets.js";
import { LabeledData, type Prepared, type Request, type SplitSettings } from "./labeled-data.js";
import { isParquet, readRecords, readTextRecords } from "./records.js";
import { withSampleNames } from "./sample-names.js";
import type { Inputs, Labels, Task } from "./signature.js";
import { commonOptions, type Splits } from "./split-data.js";
import { columnIndex, describeCell, findColumn, folded, joinTables, type Table } from "./table.js";
import {
  type LabelOptions,
  learnLabels,
  type MarkedTable,
  readTargets,
  taskOf,
  unlabelledTest,
} from "./table-labels.js";
import { type DecimalMark, detectDecimalMark } from "./table-numbers.js";
import { classFinder, describeLabels, type Targets, targetTensor } from "./targets.js";

/** The options that say how a file of records is written. */
export const fileOptions = {
  delimiter: z.string().min(1).optional().describe("Between cells. Comma, semicolon, tab and bar need no setting."),
  decimal: z.enum([".", ","]).optional().describe("The decimal mark, where the numbers do not show it."),
  encoding: commonOptions.encoding,
};

export const exactLabelsOption = z
  .boolean()
  .default(false)
  .describe("Keep apart class names that differ only in case or spacing.");

export type RecordSettings = SplitSettings &
  z.output<z.ZodObject<typeof fileOptions>> &
  Omit<LabelOptions, "mostNumberedClasses"> & { label?: string | string[]; minEpochSamples?: number };

/** A table's rows as a model's inputs. */
export interface EncodedRows<Xs> {
  batch(rows: number[]): Xs;
  /** A row in a few words, for a report of mistakes. */
  describe(row: number): string;
}

export function markDecimal(table: Table, columns: string[], decimal?: DecimalMark, trained?: Inputs): MarkedTable {
  const indices = () => columns.map((name) => columnIndex(table, name));
  const usual = trained?.kind === "table" ? trained.decimal : undefined;
  return { ...table, decimal: decimal ?? detectDecimalMark(table, indices(), usual) };
}

function fingerprintOf({ rows }: Table): string {
  const hash = createHash("sha256");
  for (const { cells } of rows) hash.update(`${cells.toSorted().join("\0")}\n`);
  return hash.digest("hex").slice(0, 16);
}

/** The base of the data modules that read a record for each sample. A subclass turns the records into inputs. */
export abstract class RecordData<Xs, B> extends LabeledData<B> {
  protected abstract override readonly settings: RecordSettings;
  /** How the subclass treats labels that could be read in two ways. */
  protected abstract readonly policy: { skipsUnlabelled: boolean; mostNumberedClasses?: number; defaultLabel?: string };

  /** The input columns, as far as they are known before any file is read. */
  protected abstract inputColumns(request: Request): string[];
  /** The input columns that hold numbers. */
  protected abstract numberColumns(table: Table, request: Request): string[];
  /** The model's inputs, checked against the options. Without any, those that the `train` rows call for. */
  protected abstract chooseInputs(request: Request, training?: { table: MarkedTable; train: number[] }): Inputs;
  protected abstract encode(table: MarkedTable, inputs: Inputs, request: Request): EncodedRows<Xs>;
  /** How the inputs were read, for one line of output. */
  protected abstract describeInputs(inputs: Inputs): string;

  protected labelColumns({ known }: Request): string[] {
    const label = this.settings.label ?? known.labels?.columns ?? this.policy.defaultLabel;
    if (label !== undefined) return [label].flat();
    throw new UsageError(`${this.constructor.name} needs label, the heading of the column to predict.`);
  }

  protected prepare(request: Request): Prepared | Promise<Prepared> {
    const { delimiter, encoding } = this.settings;
    const { trainingPaths = [], others } = request;
    const inputs = this.inputColumns(request);
    const labelled = () => ({
      columns: [...this.labelColumns(request), ...inputs],
      delimiter,
      encoding,
      leastColumns: 2,
    });
    const paths = [...trainingPaths, ...others.flatMap(([split, path]) => (split === "predict" ? [] : [path]))];
    const predictPath = others.find(([split]) => split === "predict")?.[1];
    const toPredict = ({ signature: { inputs } }: Prepared) => ({ columns: columnNames(inputs), delimiter, encoding });
    if (![...paths, predictPath].some((path) => path !== undefined && isParquet(path))) {
      const prepared = this.#prepareLabelled(
        request,
        paths.map((path) => readTextRecords(path, labelled())),
      );
      return predictPath
        ? this.#addPredict(request, prepared, readTextRecords(predictPath, toPredict(prepared)))
        : prepared;
    }
    return Promise.all(paths.map((path) => readRecords(path, labelled()))).then(async (tables) => {
      const prepared = this.#prepareLabelled(request, tables);
      return predictPath
        ? this.#addPredict(request, prepared, await readRecords(predictPath, toPredict(prepared)))
        : prepared;
    });
  }

  #addPredict(request: Request, { signature, splits }: Prepared, table: Table): Prepared {
    const numbers = this.numberColumns(table, { ...request, known: signature });
    const marked = markDecimal(table, numbers, this.settings.decimal, signature.inputs);
    const { batch } = this.encode(marked, signature.inputs, request);
    return {
      signature,
      splits: { ...splits, predict: { length: table.rows.length, getBatch: (rows) => ({ xs: batch(rows) }) } },
    };
  }

  /** `read` holds the training files, and then those of the other labelled splits. */
  #prepareLabelled(request: Request, read: Table[]): Prepared {
    const { known, trainingPaths = [], others } = request;
    if (read.length === 0)
      return {
        signature: { labels: known.labels!, inputs: this.chooseInputs(request), origin: known.origin ?? null },
        splits: {},
      };
    const columns = this.labelColumns(request);
    const training = read.splice(0, trainingPaths.length);
    const joined = training.length > 1 ? [joinTables(training, [...this.inputColumns(request), ...columns])] : training;
    const { tables, labels: chosen } = this.#readLabels(request, [...joined, ...read], columns);
    const targets = tables.map((table) => readTargets(table, chosen, columns));

    const source = training.length > 0 && { name: basename(trainingPaths[0]), fingerprint: fingerprintOf(tables[0]) };
    const { rows, labels, origin } = source
      ? this.holdOut(request, source, chosen, targets[0])
      : { rows: undefined, labels: chosen, origin: known.origin ?? null };
    const inputs = this.chooseInputs(request, rows && { table: tables[0], train: rows.train });
    if (rows && (request.stage === "fit" || !known.labels)) {
      request.notify(
        `${this.constructor.name}: ${this.describeInputs(inputs)}; ${labels.columns.join(", ")} is ${describeLabels(labels)}.`,
      );
    }

    const datasets = tables.map((table, at) => datasetsOf(this.encode(table, inputs, request), labels, targets[at]));
    const splits: Splits = rows
      ? {
          train: datasets[0](this.#oneEpoch(rows.train, request)),
          val: datasets[0](rows.val),
          test: datasets[0](rows.test),
        }
      : {};
    for (let at = joined.length; at < tables.length; at++) {
      splits[others[at - joined.length][0]] = datasets[at]([...tables[at].rows.keys()]);
    }
    return { signature: { inputs, labels, origin }, splits };
  }

  #oneEpoch(train: number[], { stage, notify }: Request): number[] {
    const passes = Math.ceil((this.settings.minEpochSamples ?? 1) / train.length);
    if (passes <= 1) return train;
    if (stage === "fit")
      notify(`An epoch goes ${passes} times through the ${train.length} training samples, to reach minEpochSamples.`);
    return Array.from({ length: passes }, () => train).flat();
  }

  /** The labels, and the tables with only their labelled rows. */
  #readLabels(request: Request, read: Table[], columns: string[]): { tables: MarkedTable[]; labels: Labels } {
    const { task: wanted, decimal, labelSeparator } = this.settings;
    const fixed = request.isBinding ? request.known.labels : undefined;
    if (fixed) this.#checkLabelOptions(fixed, read[0], columns);
    const options = { ...this.settings, mostNumberedClasses: this.policy.mostNumberedClasses };
    const areLists = labelSeparator !== undefined || (fixed?.task ?? wanted) === "multi-label";
    const marked = read.map((table) =>
      markDecimal(
        table,
        [...this.numberColumns(table, request), ...(areLists ? [] : columns)],
        decimal,
        request.known.inputs,
      ),
    );
    const task = fixed?.task ?? taskOf(marked[0], columns, options);
    const find = fixed && classFinder(fixed);
    const isClass = (cell: string) => (find ? find(cell) !== undefined : wanted === "classification");
    const tables = marked.map((table) => this.#labelledRows(table, columns, task, isClass));
    return { tables, labels: this.chooseLabels(request, () => learnLabels(tables, columns, task, options)) };
  }

  #checkLabelOptions(trained: Labels, table: Table, columns: string[]): void {
    const { task, labelSeparator } = this.settings;
    const refuse = (option: string, now: unknown, before: unknown) => {
      const [a, b] = [now, before].map((value) => JSON.stringify(value));
      throw new UsageError(
        `${this.constructor.name}: ${option} is ${a}, but the model was trained with ${b}. Use that.`,
      );
    };
    if (task !== "auto" && task !== trained.task) refuse("task", task, trained.task);
    if (trained.samples === 0) return;
    if (this.settings.exactLabels && !trained.exact) refuse("exactLabels", true, false);
    if (labelSeparator !== undefined && labelSeparator !== trained.separator)
      refuse("labelSeparator", labelSeparator, trained.separator);
    // Another file may call the column something else, but one that has both means another target.
    const isNamed = (name: string) => columns.some((column) => folded(column) === folded(name));
    if (trained.columns.some((name) => !isNamed(name) && findColumn(table, name) !== undefined)) {
      refuse("label", columns.join(), trained.columns.join());
    }
  }

  #labelledRows(table: MarkedTable, columns: string[], task: Task, isClass: (cell: string) => boolean): MarkedTable {
    const isUnlabelled = unlabelledTest(table, columns, task, isClass);
    const first = table.rows.find(isUnlabelled);
    if (!first) return table;
    const column = columnIndex(table, columns[0]);
    const ifClass = first.cells[column] === "" ? "" : ' If it is a class, set task to "classification".';
    const rows = table.rows.filter((row) => !isUnlabelled(row));
    if (!this.policy.skipsUnlabelled || rows.length === 0) {
      throw new UsageError(`${describeCell(table, first, column)}. Give the row a label or remove it.${ifClass}`);
    }
    const count = table.rows.length - rows.length;
    warnOnce(`Rows without a label are left out, ${count} in all: ${describeCell(table, first, column)}.${ifClass}`);
    return { ...table, rows };
  }
}

export const columnNames = (inputs: Inputs): string[] =>
  inputs.kind === "image" ? [] : inputs.columns.map((column) => (typeof column === "string" ? column : column.name));

/** Returns a function from some rows to their dataset. */
function datasetsOf<Xs>({ batch, describe }: EncodedRows<Xs>, labels: Labels, targets: Targets) {
  return (rows: number[]): BatchDataset<unknown> => ({
    length: rows.length,
    getBatch(indices) {
      const chosen = indices.map((index) => rows[index]);
      return {
        xs: batch(chosen),
        ys: withSampleNames(targetTensor(labels, targets, chosen), (at) => describe(chosen[at])),
      };
    },
  });
}
