/** The files of a saved folder that are neither its config nor its weights. */
import { existsSync } from "node:fs";
import { join } from "node:path";
import { ByteTokenizer, PretrainedTokenizer, type Tokenizer } from "../../data/index.js";
import { byteTokenizerSource } from "../../data/tokenizers/bytes.js";
import { hasVocabulary, TOKENIZER_FILE } from "../../data/tokenizers/vocabulary-files.js";
import { readTextFile, writeFileAtomic } from "../../io/index.js";
import { removeFile } from "../../io/remove.js";
import { warnOnce } from "../../support/errors.js";
import { GENERATION_FILE } from "./folder.js";

export const asJson = (value: unknown): string => `${JSON.stringify(value, null, 2)}\n`;

export interface Companions {
  /** The folder that the model came from. */
  folder?: string;
  tokenizer?: Tokenizer;
  /** The keys of generation_config.json, in place of the folder's. */
  generation?: object;
}

/** The tokenizer in the form that files can hold, if it has one. */
export function savableTokenizer(
  { tokenizer, folder }: Companions,
  vocabulary: number,
): PretrainedTokenizer | undefined {
  if (tokenizer instanceof PretrainedTokenizer) return tokenizer;
  if (tokenizer === undefined)
    return folder && hasVocabulary(folder) ? new PretrainedTokenizer({ path: folder }) : undefined;
  if (tokenizer instanceof ByteTokenizer) {
    return vocabulary >= tokenizer.vocabSize
      ? new PretrainedTokenizer({ path: "." }, byteTokenizerSource())
      : undefined;
  }
  warnOnce(`A ${tokenizer.constructor.name} cannot be saved. Put a ${TOKENIZER_FILE} in the saved folder yourself.`);
  return undefined;
}

export function saveCompanions(target: string, companions: Companions, vocabulary: number): void {
  const { folder, tokenizer, generation } = companions;
  if (folder && !tokenizer && !existsSync(folder)) warnOnce(`${folder} is gone, so its tokenizer is not saved.`);
  savableTokenizer(companions, vocabulary)?.savePretrained(target);
  const [from, to] = [folder && join(folder, GENERATION_FILE), join(target, GENERATION_FILE)];
  if (generation && Object.keys(generation).length > 0) writeFileAtomic(to, asJson(generation));
  // Rewritten as plain UTF-8, which is all that Python reads.
  else if (from && existsSync(from)) writeFileAtomic(to, readTextFile(from));
  else removeFile(to);
}
