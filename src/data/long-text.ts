/** Tokenizes a text that is too long to hold, a piece at a time, with the ids that the whole text would get. */
import type { Tokenizer } from "./tokenizer.js";

/** How many characters on each side of a cut are read to see that it changes no token. */
const MARGIN = 256;
const MAX_TRIES = 64;
/** A text with no safe cut in this many characters is cut where it stands. */
const MAX_PENDING = 2 ** 23;

const holdsAt = (ids: ArrayLike<number>, part: ArrayLike<number>, start: number): boolean =>
  start >= 0 && Array.from(part).every((id, at) => ids[start + at] === id);

const slice = (ids: ArrayLike<number>, start: number, end?: number): number[] =>
  Array.prototype.slice.call(ids, start, end);

/** The special tokens that the tokenizer puts before and after a whole text. */
export function specialTokensAround(text: string, tokenizer: Tokenizer): [number[], number[]] {
  const word = /\S{1,64}/u.exec(text)?.[0] ?? "";
  const [plain, whole] = [tokenizer.encode(word), tokenizer.encode(word, { addSpecialTokens: true })];
  let start = whole.length - plain.length;
  while (start > 0 && !holdsAt(whole, plain, start)) start--;
  return [slice(whole, 0, start), slice(whole, start + plain.length)];
}

/** Places near the end, each with the start of its context: the ends of words, and then any character's. */
function* candidateCuts(text: string): Generator<[start: number, cut: number]> {
  const last = text.length - MARGIN;
  const places = Array.from({ length: Math.max(0, Math.min(last - MARGIN, 16 * MARGIN)) }, (_, back) => last - back);
  const wordEnds = places.filter((at) => /^\S\s$/.test(text.slice(at - 1, at + 1)));
  for (const cut of wordEnds.slice(0, MAX_TRIES))
    yield [wordEnds.find((at) => at <= cut - MARGIN) ?? cut - MARGIN, cut];
  const whole = (at: number) => (/[\uDC00-\uDFFF]/.test(text[at]) ? at - 1 : at);
  for (const cut of places.slice(0, MAX_TRIES)) yield [whole(cut - MARGIN), whole(cut)];
}

/** A cut is safe if its context alone, and its context with the rest, give the ids that the whole text has there. */
function findCut(text: string, ids: ArrayLike<number>, tokenizer: Tokenizer) {
  for (const [start, cut] of candidateCuts(text)) {
    const [context, rest] = [tokenizer.encode(text.slice(start, cut)), tokenizer.encode(text.slice(start))];
    const after = slice(rest, context.length);
    if (holdsAt(rest, context, 0) && holdsAt(ids, after, ids.length - after.length)) {
      return { start, contextIds: context.length, end: ids.length - after.length };
    }
  }
  return undefined;
}

/**
 * The ids of the chunks joined, with the special tokens of one whole text. Each piece is encoded after the end of the
 * one before, so that a space which the tokenizer puts at the start of a text falls in the part that is dropped.
 */
export function* encodeLongText(chunks: Iterable<string>, tokenizer: Tokenizer): Generator<ArrayLike<number>> {
  let [pending, given] = ["", 0];
  let closing: number[] | undefined;
  for (const chunk of chunks) {
    if (closing === undefined) {
      const [opening, after] = specialTokensAround(chunk, tokenizer);
      closing = after;
      yield opening;
    } else {
      const ids = tokenizer.encode(pending);
      const forced =
        pending.length > MAX_PENDING ? { start: pending.length, contextIds: 0, end: ids.length } : undefined;
      const cut = findCut(pending, ids, tokenizer) ?? forced;
      if (cut && cut.end >= given) {
        yield slice(ids, given, cut.end);
        [pending, given] = [pending.slice(cut.start), cut.contextIds];
      }
    }
    pending += chunk;
  }
  yield slice(tokenizer.encode(pending), given);
  yield closing ?? [];
}
