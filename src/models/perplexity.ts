import * as tf from "@tensorflow/tfjs";
import { z } from "zod";
import { enterEvalMode } from "../nn/modes.js";
import { UsageError } from "../support/errors.js";
import { parseOptions } from "../support/options.js";
import { contextLengthOf, nextTokenLoss, type LanguageModel } from "./decoder.js";

const DEFAULT_SEQ_LEN = 512;

export const perplexityOptions = z.strictObject({
  seqLen: z
    .int()
    .positive()
    .optional()
    .describe(`Tokens in a window. By default ${DEFAULT_SEQ_LEN}, or the model's longest sequence if that is less.`),
  maxTokens: z.int().min(2).optional().describe("Read only this many tokens from the start."),
  onProgress: z.custom<(scored: number, total: number) => void>((value) => typeof value === "function").optional(),
});

export type PerplexityOptions = z.input<typeof perplexityOptions>;

export interface PerplexityResult {
  perplexity: number;
  /** The mean cross-entropy, in nats a token. */
  loss: number;
  /** How many tokens were scored: all but the first. */
  tokens: number;
}

/** Scores `ids` in consecutive windows, each of which starts without context, as in a validation run on `TextData`. */
export function perplexity(
  model: LanguageModel,
  ids: ArrayLike<number>,
  options?: PerplexityOptions,
): PerplexityResult {
  const settings = parseOptions("perplexity", perplexityOptions, options);
  const { seqLen = Math.min(DEFAULT_SEQ_LEN, contextLengthOf(model.config)), maxTokens = Infinity } = settings;
  if (typeof ids === "string" || !(ids?.length >= 2)) {
    throw new UsageError("perplexity needs an array of at least two token ids, such as tokenizer.encode(text) gives.");
  }
  const all = Int32Array.from({ length: Math.min(ids.length, maxTokens) }, (_, index) => ids[index]);
  const tokens = all.length - 1;
  let sum = 0;
  const leaveEvaluation = enterEvalMode(model);
  try {
    for (let start = 0; start < tokens; start += seqLen) {
      const count = Math.min(seqLen, tokens - start);
      const window = (from: number) => tf.tensor2d(all.slice(from, from + count), [1, count], "int32");
      sum += count * tf.tidy(() => nextTokenLoss(model, window(start), window(start + 1)).dataSync()[0]);
      settings.onProgress?.(start + count, tokens);
    }
  } finally {
    leaveEvaluation();
  }
  return { perplexity: Math.exp(sum / tokens), loss: sum / tokens, tokens };
}
