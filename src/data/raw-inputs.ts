/** Rows, texts or images, as a user has them, in batches for a trained model. */
import type * as tf from "@tensorflow/tfjs";
import { z } from "zod";
import { isRecord } from "../io/json.js";
import { UsageError, warnOnce } from "../support/errors.js";
import type { AsyncBatchDataset, BatchDataset } from "./datasets.js";
import { type ImageSource, inspectImage } from "./images/decode.js";
import { imageTensor, prepareImage } from "./images/prepare.js";
import type { PretrainedTokenizer } from "./pretrained-tokenizer.js";
import { fileOptions, markDecimal } from "./record-data.js";
import { tableOfObjects } from "./records.js";
import { dateOrderSchema, type Inputs, type InputsOf } from "./signature.js";
import type { Table } from "./table.js";
import { encodeTable, numberColumns } from "./table-inputs.js";
import { describeCut, encodeTexts, type TextInputs, textsIn } from "./text-inputs.js";

/** A table's row, a text, a pair of texts, or an image's path or bytes. */
export type RawSample = object | string | readonly [string, string] | Uint8Array;

export type ModelInput = tf.Tensor | TextInputs;
export type InputDataset = BatchDataset<{ xs: ModelInput }> | AsyncBatchDataset<{ xs: ModelInput }>;

export const cellOptions = {
  decimal: fileOptions.decimal,
  dateOrder: dateOrderSchema.optional().describe("Whether the day or the month comes first, where no date shows it."),
};

export type Encoding = z.output<z.ZodObject<typeof cellOptions>> & { tokenizer?: PretrainedTokenizer };

const refuse = (index: number, expected: string) => new UsageError(`Sample ${index + 1} must be ${expected}.`);

function textDataset(texts: string[][], { maxLength }: InputsOf<"text">, { tokenizer }: Encoding): InputDataset {
  if (!tokenizer) throw new UsageError("This model has no tokenizer, so it cannot read texts.");
  const encoded = encodeTexts(texts, tokenizer, maxLength);
  if (encoded.cut > 0) warnOnce(`${describeCut(encoded, maxLength)}.`);
  return { length: texts.length, getBatch: (samples) => ({ xs: encoded.batch(samples) }) };
}

function imageDataset(sources: readonly unknown[], settings: InputsOf<"image">): InputDataset {
  const stray = sources.findIndex((source) => typeof source !== "string" && !(source instanceof Uint8Array));
  if (stray >= 0) throw refuse(stray, "the path of an image, or its bytes in a Buffer");
  const prepare = async (index: number) => {
    const source = sources[index] as ImageSource;
    return prepareImage(
      await inspectImage(source, typeof source === "string" ? source : `Image ${index + 1}`),
      settings,
    );
  };
  return {
    length: sources.length,
    async loadBatch(indices) {
      const pixels = await Promise.all(indices.map(prepare));
      return () => ({ xs: imageTensor(pixels, settings) });
    },
  };
}

export function datasetOfTable(table: Table, inputs: InputsOf<"table" | "text">, encoding: Encoding): InputDataset {
  if (inputs.kind === "text") return textDataset(textsIn(table, inputs.columns), inputs, encoding);
  const { decimal } = markDecimal(table, numberColumns(inputs), encoding.decimal, inputs);
  const batch = encodeTable(table, inputs, { ...encoding, decimal });
  return { length: table.rows.length, getBatch: (rows) => ({ xs: batch(rows) }) };
}

/** `textCount` is the number of texts in a sample, where the model was trained on only one way. */
export function datasetOfSamples(samples: readonly unknown[], inputs: Inputs, encoding: Encoding, textCount?: number) {
  if (inputs.kind === "image") return imageDataset(samples, inputs);
  if (inputs.kind === "table" || samples.every(isRecord)) {
    return datasetOfTable(tableOfObjects("The input", samples), inputs, encoding);
  }
  const texts = samples.map((sample, index) => {
    const parts: unknown[] = [sample].flat();
    const fits = textCount ? parts.length === textCount : parts.length === 1 || parts.length === 2;
    if (fits && parts.every((part) => typeof part === "string")) return parts;
    const pair = 'a pair of texts, as in predict([["first", "second"]])';
    throw refuse(index, textCount === 2 ? pair : textCount === 1 ? "one text, as in training" : `a text, or ${pair}`);
  });
  return textDataset(texts, inputs, encoding);
}
