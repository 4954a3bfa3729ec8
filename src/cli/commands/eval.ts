import type { Command } from "commander";
import { perplexity, perplexityOptions } from "../../models/perplexity.js";
import { addSplitModelCommand, checkDevice, loadModel, type ModelFlags } from "../model-command.js";
import { formatRows, type Report } from "../output.js";
import { optionsFromFlags } from "../schema-flags.js";
import { addTextFlags, progressReporter, readTokens, type TextFlags } from "../text-flags.js";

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
  addTextFlags(addSplitModelCommand(program, "eval", "Measure a pretrained model's perplexity on a text", evaluate));
}
