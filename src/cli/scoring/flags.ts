/** The flags of the commands that score a language model on --text, or a classifier on --data. */
import { existsSync } from "node:fs";
import type { Command } from "commander";
import { z } from "zod";
import { cellOptions } from "../../data/raw-inputs.js";
import { fileOptions } from "../../data/record-data.js";
import { readTextChunks } from "../../io/index.js";
import { perplexityOptions } from "../../models/perplexity.js";
import { UsageError } from "../../support/errors.js";
import type { ModelFlags } from "../model-command.js";
import { snakeCase } from "../recipe/setting.js";
import { addSchemaFlags } from "../schema-flags.js";

export const dataOptions = z.object({
  label: z.string().min(1).optional().describe("The column of the labels, if not the model's own."),
  maxSamples: z.int().positive().optional().describe("Use only this many samples, from all over --data."),
  batchSize: z.int().positive().default(16).describe("Samples that go through the model together."),
  delimiter: fileOptions.delimiter,
  ...cellOptions,
});

export interface ScoringFlags extends ModelFlags {
  text?: string;
  data?: string;
  encoding?: string;
  seq_len?: number;
  max_tokens?: number;
  label?: string;
  max_samples?: number;
  batch_size?: number;
}

/** Before the model is loaded, which may take minutes. */
function checkSource({ text, data, encoding }: ScoringFlags): void {
  if (data !== undefined) {
    if (existsSync(data)) return;
    throw new UsageError(`--data ${data}: there is no such file or folder.`);
  }
  if (text === undefined) {
    throw new UsageError("Give --text <file> for a language model, or --data <file or folder> for a classifier.");
  }
  for (const piece of readTextChunks(text, { encoding })) if (piece.trim() !== "") return;
  throw new UsageError(`${text} is empty. --text needs a file with some text in it.`);
}

/** `more` has a command's own options for each kind of model. */
export function addScoringFlags(command: Command, more: { text?: z.ZodRawShape; data?: z.ZodRawShape } = {}): Command {
  const [forText, forData] = [perplexityOptions.extend(more.text ?? {}), dataOptions.extend(more.data ?? {})];
  command
    .option("--text <file>", "A plain text file, for a language model. With --data: the column of the text, or two")
    .option("--data <path>", "For a classifier: a labelled table, or a folder with a folder of images for each class")
    .option("--encoding <name>", "The file's encoding, such as windows-1252. UTF-8 and UTF-16 need none")
    .hook("preAction", () => {
      const flags = command.opts<ScoringFlags>();
      checkSource(flags);
      const [others, owner] = flags.data === undefined ? [forData, "a classifier"] : [forText, "a language model"];
      const stray = Object.keys(others.shape)
        .map(snakeCase)
        .find((flag) => Reflect.get(flags, flag) !== undefined);
      if (stray) throw new UsageError(`--${stray} is for ${owner}. Remove it.`);
    });
  return addSchemaFlags(addSchemaFlags(command, forText), forData);
}
