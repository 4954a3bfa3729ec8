/** The files of a saved folder that are neither its config nor its weights. */
import { existsSync, rmSync } from "node:fs";
import { join } from "node:path";
import { ByteTokenizer, PretrainedTokenizer, type Tokenizer } from "../../data/index.js";
import {
  SPECIAL_TOKENS_FILE,
  TEMPLATE_FILE,
  TOKENIZER_CONFIG_FILE,
  TOKENIZER_FILE,
} from "../../data/pretrained-tokenizer.js";
import { readTextFile, writeFileAtomic } from "../../io/index.js";
import { warnOnce } from "../../support/errors.js";
import { GENERATION_FILE } from "./folder.js";

const TOKENIZER_FILES = [TOKENIZER_FILE, TOKENIZER_CONFIG_FILE, SPECIAL_TOKENS_FILE, TEMPLATE_FILE];

export const asJson = (value: unknown): string => `${JSON.stringify(value, null, 2)}\n`;

/** As plain UTF-8, which is all that Python reads. */
function readExisting(folder: string | undefined, names: string[]): Record<string, string> {
  if (folder === undefined) return {};
  if (!existsSync(folder)) warnOnce(`${folder} is gone, so its tokenizer and generation settings are not saved.`);
  const present = names.filter((name) => existsSync(join(folder, name)));
  return Object.fromEntries(present.map((name) => [name, readTextFile(join(folder, name))]));
}

/** A byte-level BPE without merges. That format spells each unprintable byte as a character from U+0100 on. */
function byteTokenizerFiles(): Record<string, string> {
  let spare = 256;
  const isPrintable = (byte: number) => (byte > 32 && byte < 127) || (byte > 160 && byte !== 173);
  const spellings = Array.from({ length: 256 }, (_, byte) => String.fromCharCode(isPrintable(byte) ? byte : spare++));
  const byteLevel = { type: "ByteLevel", add_prefix_space: false, trim_offsets: false, use_regex: false };
  return {
    [TOKENIZER_FILE]: asJson({
      version: "1.0",
      added_tokens: [],
      normalizer: null,
      pre_tokenizer: byteLevel,
      post_processor: null,
      decoder: byteLevel,
      model: { type: "BPE", vocab: Object.fromEntries(spellings.map((token, byte) => [token, byte])), merges: [] },
    }),
    [TOKENIZER_CONFIG_FILE]: asJson({ tokenizer_class: "PreTrainedTokenizerFast" }),
  };
}

function tokenizerFiles({ tokenizer, folder }: Companions, vocabulary: number): Record<string, string> {
  if (tokenizer === undefined) return readExisting(folder, TOKENIZER_FILES);
  if (tokenizer instanceof PretrainedTokenizer) return readExisting(tokenizer.folder, TOKENIZER_FILES);
  if (tokenizer instanceof ByteTokenizer) return vocabulary >= tokenizer.vocabSize ? byteTokenizerFiles() : {};
  warnOnce(`A ${tokenizer.constructor.name} cannot be saved. Put a ${TOKENIZER_FILE} in the saved folder yourself.`);
  return {};
}

export interface Companions {
  /** The folder that the model came from. */
  folder?: string;
  tokenizer?: Tokenizer;
}

export function saveCompanions(target: string, companions: Companions, vocabulary: number): void {
  const tokenizer = tokenizerFiles(companions, vocabulary);
  const files = { ...readExisting(companions.folder, [GENERATION_FILE]), ...tokenizer };
  for (const [name, text] of Object.entries(files)) writeFileAtomic(join(target, name), text);
  // What an earlier model left would be read as this one's.
  const replaced = [GENERATION_FILE, ...(TOKENIZER_FILE in tokenizer ? TOKENIZER_FILES : [])];
  for (const name of replaced) if (!(name in files)) rmSync(join(target, name), { force: true });
}
