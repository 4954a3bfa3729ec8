import * as tf from "@tensorflow/tfjs";
import type { Command } from "commander";
import { existsSync } from "node:fs";
import { join, parse } from "node:path";
import { z } from "zod";
import { readJsonObject } from "../../io/json.js";
import { contextLengthOf, nextTokenLoss } from "../../models/decoder.js";
import { writeJson } from "../../quantization/inc/stats-files.js";
import { percent, tune, type TuneResult } from "../../quantization/inc/tune.js";
import { UsageError, warnOnce } from "../../support/errors.js";
import { addModelCommand, loadModel, type ModelFlags } from "../model-command.js";
import { formatRows, type Report } from "../output.js";
import { addSchemaFlags, optionsFromFlags } from "../schema-flags.js";
import { addTextFlags, readTokens, type TextFlags } from "../text-flags.js";

const tuneOptions = z.object({
  output: z.string().min(1).default("tuned.json").describe("The config to write. Its measurements go beside it."),
  searchTokens: z.int().positive().default(2048).describe("Tokens to measure and search on."),
  checkTokens: z.int().positive().default(4096).describe("Unseen tokens for each check."),
});

type TuneFlags = ModelFlags & TextFlags & { max_loss: number };

const WINDOW_TOKENS = 512;
const READ_TOKENS = 2 ** 18;
const MAX_CHECKS = 5;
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

/** Deals out the windows so that each set is spread over the whole text, and no two sets share one. */
function dealWindows(count: number, forSearch: number, forCheck: number) {
  const spread = (index: number) => ((index + 1) * (Math.sqrt(5) - 1) * 0.5) % 1;
  const order = [...Array(count).keys()].sort((a, b) => spread(a) - spread(b));
  const searchWindows = order.splice(0, Math.min(forSearch, Math.ceil(count / 3)));
  const size = Math.min(forCheck, Math.ceil(order.length / 2));
  const length = Math.min(MAX_CHECKS, Math.floor(order.length / size));
  return { searchWindows, checks: Array.from({ length }, (_, i) => order.slice(i * size, (i + 1) * size)) };
}

function reportOf({ method, methods, layers, check }: TuneResult, config: string): Report {
  const bytesOf = (some: typeof layers) => some.reduce((sum, { bytes }) => sum + bytes, 0);
  const quantized = layers.filter((layer) => layer.quantized);
  const megabytes = (bytes: number) => Number((bytes / 1e6).toPrecision(4));
  const ranking = layers
    .slice(0, LAYERS_SHOWN)
    .map(({ name, rise, quantized }) => [`  ${name}`, `${(100 * rise).toFixed(3)}%  ${quantized ? "FP8" : "bf16"}`]);
  const summary = formatRows({
    config,
    scale_method: method,
    quantized: `${quantized.length} of ${layers.length} linear layers; ${megabytes(bytesOf(quantized))} of ${megabytes(bytesOf(layers))} million weights`,
    perplexity: `${check.baseline.toFixed(3)} in bf16, ${check.perplexity.toFixed(3)} tuned, on ${check.tokens} unseen tokens`,
    rise: percent(check.rise),
  });
  const fields = {
    config,
    scale_method: method,
    perplexity: check.perplexity,
    baseline_perplexity: check.baseline,
    rise: check.rise,
    check_tokens: check.tokens,
    checks: check.attempts,
    quantized_bytes: bytesOf(quantized),
    total_bytes: bytesOf(layers),
    methods,
    layers,
  };
  const heading = "The most sensitive layers, with the rise that each is predicted to cause:";
  return { fields, text: [heading, formatRows(Object.fromEntries(ranking)), "", summary].join("\n") };
}

async function runTune(folder: string, flags: TuneFlags): Promise<Report> {
  if (flags.quant && flags.isQuantFromEnvironment)
    warnOnce("tune writes a config of its own, so QUANT_CONFIG is not used.");
  if ((flags.quant && !flags.isQuantFromEnvironment) || flags.precision)
    throw new UsageError("tune chooses the config and compares with bf16. Remove --quant and --precision.");
  const { output, searchTokens, checkTokens } = tuneOptions.parse(optionsFromFlags(tuneOptions, flags));
  const dumpStatsPath = join(parse(output).dir, `${parse(output).name}_stats`, "measure");
  if (existsSync(output) && readJsonObject(output).dump_stats_path !== dumpStatsPath) {
    throw new UsageError(`${output} exists, and tune did not write it. Choose another --output.`);
  }
  const { model, run } = await loadModel(folder, { ...flags, quant: undefined, precision: "bf16-mixed" });
  try {
    const ids = readTokens({ ...flags, max_tokens: flags.max_tokens ?? READ_TOKENS }, model.tokenizer);
    const tokens = flags.seq_len ?? Math.min(WINDOW_TOKENS, contextLengthOf(model.config));
    const count = Math.floor((ids.length - 1) / tokens);
    if (count < 3) {
      throw new UsageError(
        `${flags.text} gives ${ids.length} tokens, and tune needs three windows of ${tokens}. Use more text, or lower --seq_len.`,
      );
    }
    const window = (start: number) => tf.tensor2d([ids.slice(start, start + tokens)], undefined, "int32");
    const result = run(() =>
      tune({
        model,
        loss: (index) => nextTokenLoss(model, window(index * tokens), window(index * tokens + 1)),
        tokens,
        ...dealWindows(count, Math.ceil(searchTokens / tokens), Math.ceil(checkTokens / tokens)),
        maxLoss: flags.max_loss,
        device: flags.device ?? "gaudi2",
        dumpStatsPath,
        notify: (message) => console.error(message),
      }),
    );
    writeJson(output, result.config);
    return reportOf(result, output);
  } finally {
    model.dispose();
  }
}

export function addTune(program: Command): void {
  const summary = "Write the FP8 config that quantizes the most within a rise in perplexity";
  const command = addModelCommand(program, "tune", summary, runTune);
  for (const option of command.options) if (["--quant", "--precision"].includes(option.long ?? "")) option.hideHelp();
  command.option("--max_loss <share>", "The rise in perplexity that is allowed, such as 1%", parseLoss, 0.01);
  addSchemaFlags(addTextFlags(command), tuneOptions);
}
