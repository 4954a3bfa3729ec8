import type * as tf from "@tensorflow/tfjs";
import { z } from "zod";
import { UsageError, warnOnce } from "../support/errors.js";
import { parseOptions } from "../support/options.js";
import { type Request, splitOptions } from "./labeled-data.js";
import { PretrainedTokenizer } from "./pretrained-tokenizer.js";
import { type EncodedRows, exactLabelsOption, fileOptions, RecordData } from "./record-data.js";
import { type InputsOf, inputsOf, taskSchema } from "./signature.js";
import { commonOptions } from "./split-data.js";
import { describeRow, folded, type Table } from "./table.js";
import { describeCut, encodeTexts, type TextInputs, textsIn } from "./text-inputs.js";

export type TextBatch = { xs: TextInputs; ys: tf.Tensor };

/** For a model that does not say how many tokens it takes. */
const USUAL_MAX_LENGTH = 512;

const name = z.string().min(1);
const file = name.meta({ path: true });

/** Texts with labels, in the model's tokens. `ys` holds classes [batch], or floats [batch, labels] or [batch, 1]. */
export class LabeledTextData extends RecordData<TextInputs, TextBatch> {
  static readonly options = z.strictObject({
    path: z
      .union([file, z.array(file).min(1)])
      .optional()
      .describe("A CSV, JSON, JSON Lines or Parquet file, or a list of them."),
    text: z
      .union([name, z.array(name).min(1).max(2)])
      .optional()
      .describe('The column of the text, or the two of a pair. By default, the trained model\'s, or "text".'),
    label: z
      .union([name, z.array(name).min(1)])
      .optional()
      .describe(
        'The column to predict, or one of 1 and 0 for each label. By default, the trained model\'s, or "label".',
      ),
    task: z
      .enum(["auto", ...taskSchema.options])
      .default("auto")
      .describe("Whether a text has one class, any number of them, or an amount."),
    labelSeparator: name.optional().describe('Between several labels in one cell, such as ";".'),
    exactLabels: exactLabelsOption,
    maxLength: z
      .int()
      .positive()
      .optional()
      .describe("Longer texts are cut to this many tokens. By default, the model's limit."),
    ...fileOptions,
    batchSize: commonOptions.batchSize(16),
    minEpochSamples: z
      .int()
      .positive()
      .max(1e7)
      .optional()
      .describe("Repeats a smaller training set within each epoch, so that few texts still get enough steps."),
    ...splitOptions("file"),
  });

  protected readonly settings: z.output<typeof LabeledTextData.options>;
  protected readonly policy = { skipsUnlabelled: true, mostNumberedClasses: 20, defaultLabel: "label" };

  constructor(options: z.input<typeof LabeledTextData.options>) {
    super();
    this.settings = parseOptions("LabeledTextData", LabeledTextData.options, options);
    this.checkSources();
  }

  protected inputColumns({ known }: Request): string[] {
    return [this.settings.text ?? inputsOf("text", known.inputs, "LabeledTextData")?.columns ?? "text"].flat();
  }

  protected numberColumns(): string[] {
    return [];
  }

  protected chooseInputs(request: Request): InputsOf<"text"> {
    const { known, isBinding } = request;
    const before = inputsOf("text", known.inputs, "LabeledTextData");
    const { maxLength = before?.maxLength ?? USUAL_MAX_LENGTH } = this.settings;
    const columns = this.inputColumns(request);
    const labels = this.labelColumns(request).map(folded);
    const twice = columns.find((column) => labels.includes(folded(column)));
    if (twice) throw new UsageError(`LabeledTextData: "${twice}" is both the text and the label. Name two columns.`);
    if (before && isBinding && known.labels?.samples) {
      const isSwapped = columns.length === 2 && String(columns.toReversed()) === String(before.columns);
      if (columns.length !== before.columns.length || isSwapped) {
        throw new UsageError(
          `LabeledTextData: text is ${columns}, but the model was trained on ${before.columns}. Name columns like those.`,
        );
      }
      if (maxLength !== before.maxLength)
        warnOnce(`maxLength is ${maxLength}, but the model was trained with ${before.maxLength}.`);
    }
    return { kind: "text", columns, maxLength };
  }

  protected encode(
    table: Table,
    { columns, maxLength }: InputsOf<"text">,
    { tokenizer, notify }: Request,
  ): EncodedRows<TextInputs> {
    if (!(tokenizer instanceof PretrainedTokenizer)) {
      throw new UsageError("LabeledTextData needs a model with a PretrainedTokenizer, such as TextClassifier.");
    }
    const texts = textsIn(table, columns);
    const empty = table.rows.filter((_, row) => texts[row].join("").trim() === "");
    if (empty.length > 0)
      warnOnce(`${empty.length} of ${texts.length} texts are empty, the first in ${describeRow(table, empty[0])}.`);
    const encoded = encodeTexts(texts, tokenizer, maxLength);
    notify(`${table.path}: ${describeCut(encoded, maxLength)}.`);
    return { batch: encoded.batch, describe: (row) => texts[row].join(" | ") };
  }

  protected describeInputs({ columns }: InputsOf<"text">): string {
    return columns.length === 1 ? `${columns[0]} is the text` : `${columns.join(" and ")} are a pair of texts`;
  }
}
