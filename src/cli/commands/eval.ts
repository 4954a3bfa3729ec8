import type { Command } from "commander";
import { perplexity, perplexityOptions } from "../../models/perplexity.js";
import { addModelCommand, checkDevice, loadModel, type ModelFlags } from "../model-command.js";
import { formatRows, type Report } from "../output.js";
import { optionsFromFlags } from "../schema-flags.js";
import { addTextFlags, readTokens, type TextFlags } from "../text-flags.js";

const LOG_INTERVAL_MS = 30_000;

/** One line that rewrites itself on a terminal, and a line now and then in a log. */
function progressReporter(): (scored: number, total: number) => void {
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

async function evaluate(folder: string, flags: ModelFlags & TextFlags): Promise<Report> {
  checkDevice(flags);
  const { model, run } = await loadModel(folder, flags);
  try {
    const ids = readTokens(flags, model.tokenizer);
    const options = { ...optionsFromFlags(perplexityOptions, flags), onProgress: progressReporter() };
    const fields = { ...run(() => perplexity(model, ids, options)) };
    return { fields, text: formatRows(fields) };
  } finally {
    model.dispose();
  }
}

export function addEval(program: Command): void {
  addTextFlags(addModelCommand(program, "eval", "Measure a pretrained model's perplexity on a text", evaluate));
}
