import type { Command } from "commander";
import { perplexity, perplexityOptions } from "../../models/perplexity.js";
import { finalizeCalibration, FP8Config, prepare } from "../../quantization/index.js";
import { UsageError } from "../../support/errors.js";
import { addSplitModelCommand, loadModel, precisionFor, quantConfigOf, type ModelFlags } from "../model-command.js";
import { formatRows, type Report } from "../output.js";
import { optionsFromFlags } from "../schema-flags.js";
import { addTextFlags, progressReporter, readTokens, type TextFlags } from "../text-flags.js";

async function measure(folder: string, flags: ModelFlags & TextFlags): Promise<Report> {
  const config = quantConfigOf(flags) ?? new FP8Config();
  if (flags.precision === "fp8") throw new UsageError("Measuring comes before FP8. Remove --precision fp8.");
  const precision = flags.quant ? precisionFor(config, flags) : (flags.precision ?? precisionFor(config, flags));
  const { model, run } = await loadModel(folder, { ...flags, quant: undefined, precision });
  try {
    const ids = readTokens(flags, model.tokenizer);
    prepare(model, config);
    const options = { ...optionsFromFlags(perplexityOptions, flags), onProgress: progressReporter() };
    const scores = run(() => perplexity(model, ids, options));
    const { modules, ...files } = await finalizeCalibration(model);
    const fields = { ...scores, modules: modules.length, ...files };
    return { fields, text: formatRows(fields) };
  } finally {
    model.dispose();
  }
}

export function addMeasure(program: Command): void {
  addTextFlags(
    addSplitModelCommand(program, "measure", "Write the measurement files that FP8 quantization needs", measure),
  );
}
