import { existsSync } from "node:fs";
import { join } from "node:path";
import { readTextFile } from "../../io/index.js";
import { isRecord, readJsonObject } from "../../io/json.js";
import { UsageError } from "../../support/errors.js";
import type { Definition, Model } from "./definition.js";

export const TOKENIZER_FILE = "tokenizer.json";
export const MAX_TOKENIZER_BYTES = 256 * 2 ** 20;
const MAX_TOKEN_ID = 2 ** 24;
export const CONVERT_IN_PYTHON = `In Python, AutoTokenizer.from_pretrained(folder).save_pretrained(folder) writes a ${TOKENIZER_FILE}.`;

const NO_STEPS = { added_tokens: [], normalizer: null, pre_tokenizer: null, post_processor: null, decoder: null };

function readLines(path: string): string[] {
  const text = readTextFile(path, { maxBytes: MAX_TOKENIZER_BYTES });
  if (text.startsWith("version https://git-lfs")) {
    throw new UsageError(`${path} is a Git LFS pointer. Fetch the real file with "git lfs pull".`);
  }
  return text.replace(/\n$/, "").split("\n");
}

function readMerges(path: string): string[] {
  return readLines(path).filter((line, at) => {
    if (line.startsWith("#version") || line.trim() === "") return false;
    if (line.split(" ").length === 2) return true;
    throw new UsageError(`${path}, line ${at + 1}, is not two tokens with a space between them. Copy the file again.`);
  });
}

function checked(path: string, model: unknown): Model {
  const { vocab, merges } = isRecord(model) ? model : ({} as Record<string, unknown>);
  const isId = (id: unknown) => Number.isInteger(id) && Number(id) >= 0 && Number(id) < MAX_TOKEN_ID;
  const isScored = (entry: unknown) => Array.isArray(entry) && typeof entry[0] === "string";
  if (!(Array.isArray(vocab) ? vocab.every(isScored) : isRecord(vocab) && Object.values(vocab).every(isId))) {
    throw new UsageError(
      `${path} is not a tokenizer that can be used (it needs a vocabulary with ids below ${MAX_TOKEN_ID}). Copy it again.`,
    );
  }
  // Early files do not say which kind they are.
  return { type: merges ? "BPE" : Array.isArray(vocab) ? "Unigram" : "WordPiece", ...(model as object) } as Model;
}

/** A folder's tokenizer.json, or else the bare vocabulary of its vocab.txt, or of its vocab.json and merges.txt. */
export function readVocabulary(folder: string): { saved: Definition; path: string; isBare: boolean } {
  const [whole, pieces, vocabulary, merges] = [TOKENIZER_FILE, "vocab.txt", "vocab.json", "merges.txt"].map((name) =>
    join(folder, name),
  );
  if (existsSync(whole)) {
    const saved = readJsonObject(whole, MAX_TOKENIZER_BYTES);
    return { saved: { ...NO_STEPS, ...saved, model: checked(whole, saved.model) }, path: whole, isBare: false };
  }
  if (existsSync(vocabulary) && existsSync(merges)) {
    const model = { vocab: readJsonObject(vocabulary, MAX_TOKENIZER_BYTES), merges: readMerges(merges) };
    return { saved: { ...NO_STEPS, model: checked(vocabulary, model) }, path: vocabulary, isBare: true };
  }
  if (existsSync(pieces)) {
    const vocab = Object.fromEntries(readLines(pieces).map((line, id) => [line.trimEnd(), id]));
    return { saved: { ...NO_STEPS, model: checked(pieces, { vocab }) }, path: pieces, isBare: true };
  }
  if (existsSync(vocabulary)) throw new UsageError(`${merges} is missing. vocab.json needs it: copy both files.`);
  const binary = ["tokenizer.model", "sentencepiece.bpe.model", "spiece.model"].find((name) =>
    existsSync(join(folder, name)),
  );
  const fix = binary
    ? `${binary} is not read. ${CONVERT_IN_PYTHON}`
    : "Copy it, or vocab.txt, or vocab.json and merges.txt, from the folder of the original model.";
  throw new UsageError(`${whole} is missing. ${fix}`);
}

export const hasVocabulary = (folder: string): boolean =>
  [TOKENIZER_FILE, "vocab.txt", "vocab.json"].some((name) => existsSync(join(folder, name)));
