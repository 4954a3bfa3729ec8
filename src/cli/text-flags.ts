/** The flags of commands that run a model over a text file. */
import type { Command } from "commander";
import type { Tokenizer } from "../data/index.js";
import { encodeLongText } from "../data/long-text.js";
import { readTextChunks } from "../io/index.js";
import { perplexityOptions } from "../models/perplexity.js";
import { UsageError } from "../support/errors.js";
import { addSchemaFlags } from "./schema-flags.js";

export interface TextFlags {
  text: string;
  encoding?: string;
  seq_len?: number;
  max_tokens?: number;
}

/** Before the model is loaded, which may take minutes. */
function checkText({ text, encoding }: TextFlags): void {
  for (const piece of readTextChunks(text, { encoding })) if (piece.trim() !== "") return;
  throw new UsageError(`${text} is empty. --text needs a file with some text in it.`);
}

export function addTextFlags(command: Command): Command {
  command
    .requiredOption("--text <file>", "A plain text file")
    .option("--encoding <name>", "The file's encoding, such as windows-1252. UTF-8 and UTF-16 need none")
    .hook("preAction", () => checkText(command.opts<TextFlags>()));
  return addSchemaFlags(command, perplexityOptions);
}

/** The ids of --text, up to --max_tokens, after the first token that the model expects, if any. */
export function readTokens(
  { text, encoding, max_tokens: limit = Infinity }: TextFlags,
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

const LOG_INTERVAL_MS = 30_000;

/** One line that rewrites itself on a terminal, and a line now and then in a log. */
export function progressReporter(): (scored: number, total: number) => void {
  const started = Date.now();
  let logged = started;
  return (scored, total) => {
    const seconds = Math.ceil((((Date.now() - started) / scored) * (total - scored)) / 1000);
    const line = `Scored ${scored} of ${total} tokens; ${seconds} s to go. --max_tokens reads fewer.`;
    if (process.stderr.isTTY) process.stderr.write(`\r\x1b[K${scored < total ? line : ""}`);
    else if (Date.now() - logged > LOG_INTERVAL_MS) {
      logged = Date.now();
      console.error(line);
    }
  };
}
