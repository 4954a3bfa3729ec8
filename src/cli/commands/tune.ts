import type { Command } from "commander";
import { existsSync } from "node:fs";
import { join, parse } from "node:path";
import { z } from "zod";
import { readJsonObject } from "../../io/json.js";
import type { Module } from "../../nn/index.js";
import { writeJson } from "../../quantization/inc/stats-files.js";
import { percent, tune, type TuneResult } from "../../quantization/inc/tune.js";
import { UsageError, warnOnce } from "../../support/errors.js";
import { addModelCommand, loadModel } from "../model-command.js";
import { formatRows, type Report } from "../output.js";
import { addSchemaFlags, optionsFromFlags } from "../schema-flags.js";
import { loadClassifier } from "../scoring/classifier.js";
import { addScoringFlags, type ScoringFlags } from "../scoring/flags.js";
import { tuningOnSamples, tuningOnText, type Tuning } from "../scoring/tuning.js";

const amount = (usual: number, help: string) => z.int().positive().default(usual).describe(help);
const AMOUNTS = {
  text: {
    searchTokens: amount(2048, "Tokens to measure and search on."),
    checkTokens: amount(4096, "Unseen tokens for each check."),
  },
  data: {
    searchSamples: amount(512, "Samples to measure and search on."),
    checkSamples: amount(1024, "Unseen samples for each check."),
  },
};
const outputOptions = z.object({
  output: z.string().min(1).default("tuned.json").describe("The config to write. Its measurements go beside it."),
});
const tuneOptions = outputOptions.extend({ ...AMOUNTS.text, ...AMOUNTS.data });

type TuneFlags = ScoringFlags & { max_loss: number };

/** A bare number above this was probably meant as a percentage. */
const LARGEST_FRACTION = 0.2;
const LAYERS_SHOWN = 8;

function parseLoss(word: string): number {
  const [, number, sign] = /^\s*(\d*[.,]?\d+)\s*(%?)\s*$/.exec(word) ?? [];
  const value = Number(number?.replace(",", "."));
  if (value > 0 && (sign || value <= LARGEST_FRACTION)) return sign ? value / 100 : value;
  throw new UsageError(
    `--max_loss is "${word}". Give a percentage above 0 with its sign, such as 1%, or a fraction such as 0.01.`,
  );
}

function reportOf(
  { method, methods, layers, check }: TuneResult,
  { measure, valueOf, unit }: Tuning,
  config: string,
): Report {
  const [baseline, tuned] = [check.baseline, check.score].map(valueOf);
  // Accuracy falls where the other measures rise.
  const [change, share] = measure === "accuracy" ? ["drop", 1 - tuned / baseline] : ["rise", tuned / baseline - 1];
  const bytesOf = (some: typeof layers) => some.reduce((sum, { bytes }) => sum + bytes, 0);
  const quantized = layers.filter((layer) => layer.quantized);
  const megabytes = (bytes: number) => Number((bytes / 1e6).toPrecision(4));
  const ranking = layers
    .slice(0, LAYERS_SHOWN)
    .map(({ name, rise, quantized }) => [`  ${name}`, `${(100 * rise).toFixed(3)}%  ${quantized ? "FP8" : "bf16"}`]);
  const summary = formatRows({
    config,
    scale_method: method,
    quantized: `${quantized.length} of ${layers.length} layers; ${megabytes(bytesOf(quantized))} of ${megabytes(bytesOf(layers))} million weights`,
    [measure]: `${baseline.toPrecision(5)} in bf16, ${tuned.toPrecision(5)} tuned, on ${check.count} unseen ${unit.name}`,
    [change]: percent(share),
  });
  const fields = {
    config,
    scale_method: method,
    [measure]: tuned,
    [`baseline_${measure}`]: baseline,
    [change]: share,
    [`check_${unit.name}`]: check.count,
    checks: check.attempts,
    quantized_bytes: bytesOf(quantized),
    total_bytes: bytesOf(layers),
    methods,
    layers,
  };
  const heading = `The most sensitive layers, with the rise in ${measure === "perplexity" ? measure : "loss"} that each is predicted to cause:`;
  return { fields, text: [heading, formatRows(Object.fromEntries(ranking)), "", summary].join("\n") };
}

async function runTune(folder: string, flags: TuneFlags): Promise<Report> {
  if (flags.quant && flags.isQuantFromEnvironment)
    warnOnce("tune writes a config of its own, so QUANT_CONFIG is not used.");
  if ((flags.quant && !flags.isQuantFromEnvironment) || flags.precision)
    throw new UsageError("tune chooses the config and compares with bf16. Remove --quant and --precision.");
  const { output, ...amounts } = tuneOptions.parse(optionsFromFlags(tuneOptions, flags));
  const dumpStatsPath = join(parse(output).dir, `${parse(output).name}_stats`, "measure");
  if (existsSync(output) && readJsonObject(output).dump_stats_path !== dumpStatsPath) {
    throw new UsageError(`${output} exists, and tune did not write it. Choose another --output.`);
  }
  const tuneOn = async (model: Module, data: Tuning) => {
    const notify = (message: string) => console.error(message);
    const task = { ...data, model, maxLoss: flags.max_loss, device: flags.device ?? "gaudi2", dumpStatsPath, notify };
    const result = await tune(task).finally(data.dispose);
    writeJson(output, result.config);
    return reportOf(result, data, output);
  };
  const inBf16 = { ...flags, quant: undefined, precision: "bf16-mixed" } as const;
  if (flags.data === undefined) {
    const loaded = await loadModel(folder, inBf16);
    try {
      return await tuneOn(
        loaded.model,
        tuningOnText(loaded, flags, { search: amounts.searchTokens, check: amounts.checkTokens }),
      );
    } finally {
      loaded.model.dispose();
    }
  }
  const loaded = await loadClassifier(folder, inBf16);
  try {
    return await tuneOn(
      loaded.model,
      await tuningOnSamples(loaded, flags, { search: amounts.searchSamples, check: amounts.checkSamples }),
    );
  } finally {
    loaded.model.dispose();
  }
}

export function addTune(program: Command): void {
  const summary = "Write the FP8 config that quantizes the most within a loss of perplexity or accuracy";
  const command = addModelCommand(program, "tune", summary, runTune);
  for (const option of command.options) if (["--quant", "--precision"].includes(option.long ?? "")) option.hideHelp();
  command.option("--max_loss <share>", "How much worse than in bf16 the score may be, such as 1%", parseLoss, 0.01);
  addSchemaFlags(addScoringFlags(command, AMOUNTS), outputOptions);
}
