import * as tf from "@tensorflow/tfjs";
import type { PretrainedTokenizer } from "./pretrained-tokenizer.js";
import { columnIndex, type Table } from "./table.js";

/** int32 [batch, tokens] each, padded on the right to the batch's longest text. */
export type TextInputs = { inputIds: tf.Tensor; attentionMask: tf.Tensor; tokenTypeIds: tf.Tensor };

export interface EncodedTexts {
  lengths: number[];
  /** How many were longer than the limit. */
  cut: number;
  batch(samples: number[]): TextInputs;
}

/** Spaces around a text are kept where the format has types, since some tokenizers give them a token. */
export function textsIn(table: Table, columns: string[]): string[][] {
  const indices = columns.map((name) => columnIndex(table, name));
  return table.rows.map(({ cells, values }) =>
    indices.map((column) => (typeof values?.[column] === "string" ? values[column] : cells[column])),
  );
}

/** Each sample is one text, or a pair. */
export function encodeTexts(samples: string[][], tokenizer: PretrainedTokenizer, maxLength: number): EncodedTexts {
  let cut = 0;
  const encoded = samples.map(([text, pair]) => {
    const { inputIds, tokenTypeIds, truncated } = tokenizer.encodeInput(text, { pair, maxLength });
    cut += Number(truncated);
    return { ids: Int32Array.from(inputIds), types: tokenTypeIds.some(Boolean) ? Uint8Array.from(tokenTypeIds) : [] };
  });
  const lengths = encoded.map(({ ids }) => ids.length);
  const batch = (chosen: number[]): TextInputs => {
    const tokens = chosen.reduce((longest, sample) => Math.max(longest, lengths[sample]), 1);
    const [ids, mask, types] = [tokenizer.padTokenId ?? 0, 0, 0].map((fill) =>
      new Int32Array(chosen.length * tokens).fill(fill),
    );
    chosen.forEach((sample, row) => {
      ids.set(encoded[sample].ids, row * tokens);
      types.set(encoded[sample].types, row * tokens);
      mask.fill(1, row * tokens, row * tokens + Math.max(1, lengths[sample]));
    });
    const [inputIds, attentionMask, tokenTypeIds] = [ids, mask, types].map((values) =>
      tf.tensor2d(values, [chosen.length, tokens], "int32"),
    );
    return { inputIds, attentionMask, tokenTypeIds };
  };
  return { lengths, cut, batch };
}

export function describeCut({ cut, lengths }: EncodedTexts, maxLength: number): string {
  const share = +((100 * cut) / lengths.length).toPrecision(3);
  return `${cut} of ${lengths.length} texts (${share}%) are cut to ${maxLength} tokens`;
}
