import type { Command } from "commander";
import { readTextFile } from "../../io/index.js";
import { finish, withoutControlCharacters, type Prompt } from "../../models/generation.js";
import { samplingOptions } from "../../models/sampling.js";
import { UsageError } from "../../support/errors.js";
import { addSplitModelCommand, checkDevice, loadModel, type ModelFlags } from "../model-command.js";
import type { Report } from "../output.js";
import { addSchemaFlags, optionsFromFlags } from "../schema-flags.js";

interface Flags extends ModelFlags {
  prompt?: string;
  prompt_file?: string;
  chat?: boolean;
  system?: string;
}

const MAX_PROMPT_BYTES = 16 * 2 ** 20;
const ENDINGS = { end_token: "the model ended it", stop: "a --stop text came", length: "--max_new_tokens was reached" };

function readPrompt({ prompt, prompt_file: file, chat, system }: Flags): Prompt {
  if (prompt !== undefined && file !== undefined) throw new UsageError("Give --prompt or --prompt_file, not both.");
  const content = file === undefined ? prompt : readTextFile(file, { maxBytes: MAX_PROMPT_BYTES });
  if (!content) throw new UsageError(file ? `${file} is empty.` : 'Give a text to continue, as in --prompt "Call me".');
  if (!chat && system === undefined) return content;
  return [...(system === undefined ? [] : [{ role: "system", content: system }]), { role: "user", content }];
}

async function generate(folder: string, flags: Flags): Promise<Report> {
  checkDevice(flags);
  const prompt = readPrompt(flags);
  const { model, run } = await loadModel(folder, flags);
  const show = (piece: string) => process.stdout.write(process.stdout.isTTY ? withoutControlCharacters(piece) : piece);
  try {
    const started = performance.now();
    const pieces = model.stream(prompt, optionsFromFlags(samplingOptions, flags));
    const { text, ids, promptTokens, finishReason } = run(() => finish(pieces, flags.json ? undefined : show));
    const rate = (1000 * ids.length) / (performance.now() - started);
    if (!flags.json) {
      show("\n");
      console.error(`${ids.length} tokens, ${rate.toFixed(1)} a second; ${ENDINGS[finishReason]}.`);
    }
    const counts = { new_tokens: ids.length, prompt_tokens: promptTokens, tokens_per_second: rate };
    return { fields: { text, ...counts, finish_reason: finishReason, token_ids: ids }, text: "" };
  } finally {
    model.dispose();
  }
}

export function addGenerate(program: Command): void {
  const command = addSplitModelCommand(program, "generate", "Continue a text with a pretrained model", generate)
    .option("--prompt <text>", "The text to continue")
    .option("--prompt_file <file>", "Read the prompt from this file")
    .option("--chat", "Send the prompt as a user's message, through the model's chat template")
    .option("--system <text>", "A system message before it. Implies --chat");
  addSchemaFlags(command, samplingOptions).addHelpText(
    "after",
    "\nSampling options default to the folder's generation_config.json, and without one to the likeliest token.",
  );
}
