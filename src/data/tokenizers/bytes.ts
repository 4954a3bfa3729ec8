import { PLAIN_CLASS } from "./classes.js";
import type { TokenizerSource } from "./definition.js";

const isPrintable = (byte: number) => (byte > 32 && byte < 127) || (byte > 160 && byte !== 173);

/** ByteTokenizer as a byte-level BPE without merges. That format spells each unprintable byte from U+0100 on. */
export function byteTokenizerSource(): TokenizerSource {
  let spare = 256;
  const spellings = Array.from({ length: 256 }, (_, byte) => String.fromCharCode(isPrintable(byte) ? byte : spare++));
  const byteLevel = { type: "ByteLevel", add_prefix_space: false, trim_offsets: false, use_regex: false };
  return {
    definition: {
      added_tokens: [],
      normalizer: null,
      pre_tokenizer: byteLevel,
      post_processor: null,
      decoder: byteLevel,
      model: { type: "BPE", vocab: Object.fromEntries(spellings.map((token, byte) => [token, byte])), merges: [] },
    },
    settings: { tokenizer_class: PLAIN_CLASS },
  };
}
