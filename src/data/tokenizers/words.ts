import { idsByToken, type Model } from "./definition.js";
import { libraryPart } from "./library.js";

const LONG_WORD = 64;
const MAX_CACHED_WORDS = 100_000;

const pairAt = (text: string, at: number): number => (text.charCodeAt(at - 1) << 16) | text.charCodeAt(at);
const isLowSurrogate = (text: string, at: number): boolean => (text.charCodeAt(at) & 0xfc00) === 0xdc00;
const byteToken = (byte: number): string => `<0x${byte.toString(16).toUpperCase().padStart(2, "0")}>`;

/** Turns one word into ids, by BPE, WordPiece or Unigram. */
export class WordEncoder {
  readonly ids: Map<string, number>;
  readonly #library: { encode(words: string[]): string[] };
  readonly #unknown?: number;
  readonly #cache = new Map<string, number[]>();
  /** Every two characters that are next to each other in some token. */
  #neighbours?: Set<number>;

  constructor(private readonly model: Model) {
    if (model.type === "BPE" && (model.continuing_subword_prefix || model.dropout)) {
      throw new Error("BPE with dropout or continuing_subword_prefix is not supported");
    }
    this.ids = idsByToken(model);
    this.#library = libraryPart("model", model);
    this.#unknown = model.unk_id ?? (model.unk_token ? this.ids.get(model.unk_token) : undefined);
  }

  /** Appends the word's ids to `ids`. */
  encode(word: string, ids: number[]): void {
    const { type, fuse_unk: fusesUnknown = type === "Unigram" } = this.model;
    const start = ids.length;
    for (const part of this.#parts(word)) {
      for (const id of this.#encodePart(part)) {
        const repeatsUnknown = id === this.#unknown && ids.length > start && ids[ids.length - 1] === id;
        if (!(fusesUnknown && repeatsUnknown)) ids.push(id);
      }
    }
  }

  /**
   * Llama 2's tokenizer takes a whole text as one word, which is slow. No token can span two characters that are
   * neighbours in no token, so cutting there changes no id, and the parts repeat, so they can be cached.
   */
  *#parts(word: string): Generator<string> {
    const { type, end_of_word_suffix: suffix, ignore_merges: takesWholeWords, byte_fallback: hasBytes } = this.model;
    if (type === "BPE" && this.#unknown === undefined && !hasBytes && !suffix && !this.#cache.has(word)) {
      // Characters without a token are dropped before merging, so their neighbours can merge.
      if (!(takesWholeWords && this.ids.has(word)))
        word = word.replace(/./gsu, (one) => (this.ids.has(one) ? one : ""));
    }
    const canCut = type === "Unigram" || (type === "BPE" && !suffix && !takesWholeWords);
    if (word.length <= LONG_WORD || !canCut) return yield word;
    const neighbours = (this.#neighbours ??= this.#findNeighbours());
    let start = 0;
    for (let at = 1; at < word.length; at++) {
      if (neighbours.has(pairAt(word, at)) || isLowSurrogate(word, at)) continue;
      yield word.slice(start, at);
      start = at;
    }
    yield word.slice(start);
  }

  #findNeighbours(): Set<number> {
    const neighbours = new Set<number>();
    for (const token of this.ids.keys()) for (let at = 1; at < token.length; at++) neighbours.add(pairAt(token, at));
    return neighbours;
  }

  #encodePart(part: string): number[] {
    const cached = this.#cache.get(part);
    if (cached) return cached;
    const ids = this.#library.encode([part]).flatMap((token) => this.ids.get(token) ?? this.#spell(token));
    if (this.#cache.size >= MAX_CACHED_WORDS) this.#cache.clear();
    if (part.length <= LONG_WORD) this.#cache.set(part, ids);
    return ids;
  }

  /** The ids for a text that is not in the vocabulary. */
  #spell(text: string): number[] {
    const bytes = this.model.byte_fallback
      ? Array.from(Buffer.from(text), (byte) => this.ids.get(byteToken(byte)))
      : [];
    if (bytes.length > 0 && !bytes.includes(undefined)) return bytes as number[];
    return this.#unknown === undefined ? [] : [this.#unknown];
  }
}
