/** What eval and measure share: a model of either kind, and one pass over its data. */
import { perplexity, perplexityOptions } from "../../models/perplexity.js";
import type { Module } from "../../nn/index.js";
import { loadModel } from "../model-command.js";
import { formatRows, type Report } from "../output.js";
import { optionsFromFlags } from "../schema-flags.js";
import { loadClassifier } from "./classifier.js";
import type { ScoringFlags } from "./flags.js";
import { labelledSamples, scoreSamples } from "./samples.js";
import { readTokens } from "./text.js";

const LOG_INTERVAL_MS = 30_000;

/** One line that rewrites itself on a terminal, and a line now and then in a log. */
export function progressReporter(unit: "tokens" | "samples"): (scored: number, total: number) => void {
  const started = Date.now();
  let logged = started;
  return (scored, total) => {
    const seconds = Math.ceil((((Date.now() - started) / scored) * (total - scored)) / 1000);
    const line = `Scored ${scored} of ${total} ${unit}; ${seconds} s to go. --max_${unit} reads fewer.`;
    if (process.stderr.isTTY) process.stderr.write(`\r\x1b[K${scored < total ? line : ""}`);
    else if (Date.now() - logged > LOG_INTERVAL_MS) {
      logged = Date.now();
      console.error(line);
    }
  };
}

type Action = (model: Module, score: () => Promise<object>) => Promise<object>;

async function withLanguageModel(source: string, flags: ScoringFlags, action: Action): Promise<object> {
  const { model, run } = await loadModel(source, flags);
  try {
    const ids = readTokens(flags, model.tokenizer);
    const options = { ...optionsFromFlags(perplexityOptions, flags), onProgress: progressReporter("tokens") };
    return await action(model, async () => run(() => perplexity(model, ids, options)));
  } finally {
    model.dispose();
  }
}

/** Loads the model and its data, and reports the fields that `action` gives. */
export async function reportScores(
  source: string,
  flags: ScoringFlags,
  action: Action,
  read = labelledSamples,
): Promise<Report> {
  const report = (fields: object) => ({ fields, text: formatRows({ ...fields }) });
  if (flags.data === undefined) return report(await withLanguageModel(source, flags, action));
  const loaded = await loadClassifier(source, flags);
  try {
    const samples = await read(loaded.model, flags);
    return report(await action(loaded.model, () => scoreSamples(loaded, samples, flags, progressReporter("samples"))));
  } finally {
    loaded.model.dispose();
  }
}
