/** The parts of @huggingface/tokenizers that we use. Its own declarations do not resolve under Node's module rules. */
import { Tokenizer } from "@huggingface/tokenizers";
import type { Definition } from "./definition.js";

interface Parts {
  normalizer: (text: string) => string;
  pre_tokenizer: ((text: string) => string[]) & { pattern: RegExp };
  model: { encode(words: string[]): string[] };
  decoder: { decode_chain(tokens: string[]): string[] };
}

const EMPTY: Definition = {
  added_tokens: [],
  normalizer: null,
  pre_tokenizer: null,
  model: { type: "WordPiece", vocab: {} },
  post_processor: null,
  decoder: null,
};

export function libraryPart<Name extends keyof Parts>(name: Name, config: NonNullable<Definition[Name]>): Parts[Name] {
  return (new Tokenizer({ ...EMPTY, [name]: config }, {}) as unknown as Parts)[name];
}
