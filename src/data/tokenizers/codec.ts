import { buildDecoder } from "./decoders.js";
import type { AddedToken, Definition } from "./definition.js";
import { buildNormalizer, type Normalize } from "./normalizers.js";
import { buildPreTokenizer, WORD_CHARACTER, type PreTokenize } from "./pre-tokenizers.js";
import { WordEncoder } from "./words.js";

const ENDS_IN_WORD = new RegExp(`[${WORD_CHARACTER}]$`, "u");
const STARTS_WITH_WORD = new RegExp(`^[${WORD_CHARACTER}]`, "u");
const isSpace = (character = ""): boolean => /\p{White_Space}/u.test(character);

/** Splits a text into added tokens, as ids, and the texts between them. Of two that start together, the longer wins. */
function addedTokenSplitter(tokens: AddedToken[], spell: Normalize): (text: string) => (string | number)[] {
  const bySpelling = new Map(tokens.map((token) => [spell(token.content), token]));
  const spellings = [...bySpelling.keys()].filter(Boolean).sort((a, b) => b.length - a.length);
  if (spellings.length === 0) return (text) => (text ? [text] : []);
  const pattern = new RegExp(spellings.map((text) => text.replace(/[$()*+.?[\\\]^{|}]/g, "\\$&")).join("|"), "g");
  return (text) => {
    const parts: (string | number)[] = [];
    let done = 0;
    for (const match of text.matchAll(pattern)) {
      const token = bySpelling.get(match[0])!;
      let [start, end] = [match.index, match.index + match[0].length];
      const [before, after] = [text.slice(Math.max(0, start - 2), start), text.slice(end, end + 2)];
      if (token.single_word && (ENDS_IN_WORD.test(before) || STARTS_WITH_WORD.test(after))) continue;
      while (token.lstrip && start > done && isSpace(text[start - 1])) start--;
      while (token.rstrip && isSpace(text[end])) end++;
      if (start > done) parts.push(text.slice(done, start));
      parts.push(token.id);
      done = end;
    }
    if (done < text.length) parts.push(text.slice(done));
    return parts;
  };
}

/** Runs a tokenizer.json between text and ids, apart from the special tokens that go around a whole text. */
export class Codec {
  /** Each token, at its id. */
  readonly tokens: string[] = [];
  readonly specialIds: Set<number>;
  readonly #added: Map<string, number>;
  /** An added token that is matched after normalizing is also decoded in that form. */
  readonly #normalized: Map<number, string>;
  readonly #splitRaw: (text: string) => (string | number)[];
  readonly #splitNormalized: (text: string) => (string | number)[];
  readonly #normalize: Normalize;
  readonly #preTokenize: PreTokenize;
  readonly #words: WordEncoder;
  readonly #join: (tokens: string[]) => string;

  /** With `splitsSpecialTokens`, a special token's spelling in a text is ordinary text. */
  constructor(definition: Definition, splitsSpecialTokens: boolean) {
    const { added_tokens: added } = definition;
    this.#normalize = buildNormalizer(definition.normalizer);
    this.#preTokenize = buildPreTokenizer(definition.pre_tokenizer);
    this.#words = new WordEncoder(definition.model);
    this.#join = buildDecoder(definition);
    const matched = added.filter(({ special }) => !(special && splitsSpecialTokens));
    const [raw, normalized] = [false, true].map((kind) => matched.filter((token) => token.normalized === kind));
    this.#splitRaw = addedTokenSplitter(raw, (text) => text);
    this.#splitNormalized = addedTokenSplitter(normalized, this.#normalize);
    this.#added = new Map(added.map(({ content, id }) => [content, id]));
    this.#normalized = new Map(normalized.map(({ content, id }) => [id, this.#normalize(content)]));
    this.specialIds = new Set(added.filter(({ special }) => special).map(({ id }) => id));
    for (const ids of [this.#words.ids, this.#added]) for (const [token, id] of ids) this.tokens[id] = token;
  }

  idOf(token: string): number | undefined {
    return this.#added.get(token) ?? this.#words.ids.get(token);
  }

  encode(text: string): number[] {
    const parts = this.#splitRaw(text).flatMap((part) =>
      typeof part === "number" ? part : this.#splitNormalized(this.#normalize(part)),
    );
    const ids: number[] = [];
    parts.forEach((part, at) => {
      if (typeof part === "number") ids.push(part);
      else for (const word of this.#preTokenize(part, at === 0)) if (word) this.#words.encode(word, ids);
    });
    return ids;
  }

  decode(ids: number[]): string {
    const tokens = ids.flatMap((id) => this.#normalized.get(id) ?? this.tokens[id] ?? []);
    return tokens.length > 0 ? this.#join(tokens) : "";
  }
}
