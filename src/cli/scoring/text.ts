import type { Tokenizer } from "../../data/index.js";
import { encodeLongText } from "../../data/long-text.js";
import { readTextChunks } from "../../io/index.js";
import { UsageError } from "../../support/errors.js";
import type { ScoringFlags } from "./flags.js";

/** The ids of --text, up to --max_tokens, after the first token that the model expects, if any. */
export function readTokens(
  { text = "", encoding, max_tokens: limit = Infinity }: ScoringFlags,
  tokenizer: Tokenizer,
): number[] {
  const ids: number[] = [];
  for (const encoded of encodeLongText(readTextChunks(text, { encoding }), tokenizer)) {
    for (let at = 0; at < encoded.length && ids.length < limit; at++) ids.push(encoded[at]);
    if (ids.length >= limit) break;
  }
  if (ids.length < 2) throw new UsageError(`${text} is too short: at least two tokens are needed. Use a longer text.`);
  return ids;
}
