/** What changes the logits before a token is chosen, in the order of transformers' logits processors. */
import type { SamplingOptions } from "./sampling.js";

/** The rules that only a generation_config.json sets. */
export interface TokenRules {
  /** What is added to the logit of a sequence's last token when the others have just come. -Infinity bans it. */
  biases?: [sequence: number[], bias: number][];
  /** Tokens that cannot be the first new one. */
  bannedFirst?: number[];
  /** No end token comes before the text has this many tokens, with the prompt's. */
  minLength?: number;
}

type Settings = TokenRules & Pick<SamplingOptions, "repetitionPenalty" | "noRepeatNgramSize" | "minNewTokens">;

function endsWith(ids: readonly number[], source: readonly number[], start: number, count: number): boolean {
  for (let at = 0; at < count; at++) if (ids[ids.length - count + at] !== source[start + at]) return false;
  return true;
}

/** A function that changes the logits that follow `ids` in place, or undefined if no rule is set. */
export function logitsProcessor(
  settings: Settings,
  promptTokens: number,
  endTokens: readonly number[],
): ((logits: Float32Array, ids: readonly number[]) => void) | undefined {
  const { biases = [], bannedFirst = [], repetitionPenalty: penalty = 1, noRepeatNgramSize: ngram = 0 } = settings;
  const minLength =
    settings.minNewTokens === undefined ? (settings.minLength ?? 0) : promptTokens + settings.minNewTokens;
  if (biases.length + bannedFirst.length + ngram === 0 && penalty === 1 && minLength <= promptTokens) return undefined;
  return (logits, ids) => {
    for (const [sequence, bias] of biases) {
      if (endsWith(ids, sequence, 0, sequence.length - 1)) logits[sequence[sequence.length - 1]] += bias;
    }
    if (penalty !== 1)
      for (const id of new Set(ids)) logits[id] = logits[id] < 0 ? logits[id] * penalty : logits[id] / penalty;
    for (let start = 0; ngram > 0 && start + ngram <= ids.length; start++) {
      if (endsWith(ids, ids, start, ngram - 1)) logits[ids[start + ngram - 1]] = -Infinity;
    }
    if (ids.length < minLength) for (const id of endTokens) logits[id] = -Infinity;
    if (ids.length === promptTokens) for (const id of bannedFirst) logits[id] = -Infinity;
  };
}
