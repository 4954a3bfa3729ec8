/** What the commands that take a Hugging Face folder share. */
import { Option, type Command } from "commander";
import { CausalLM, type LoadOptions } from "../models/index.js";
import { DeferredWeights } from "../models/pretrained/deferred-weights.js";
import { Linear, type Module } from "../nn/index.js";
import { PrecisionPlugin } from "../plugins/index.js";
import { autocast, gaudiProfile, PRECISIONS, precisionSchema, type Precision } from "../precision/index.js";
import { requireSomeMeasurements } from "../quantization/inc/scale-plan.js";
import { convert, Float8WeightOnlyConfig, FP8Config, quantize } from "../quantization/index.js";
import { UsageError, warnOnce } from "../support/errors.js";
import { suggest } from "../support/options.js";
import { revisionOption, withModelFolder } from "./hub-flags.js";
import { printReport, type Report } from "./output.js";
import { addSplitFlags, onRanks, splitFor, type SplitFlags } from "./split-flags.js";
import { isRunOrAdapter, openLanguageModel, withExportedFolder } from "./trained-model.js";

export interface ModelFlags extends SplitFlags {
  precision?: Precision;
  quant?: string;
  isQuantFromEnvironment?: boolean;
  device?: "gaudi2" | "gaudi3";
  revision?: string;
  json?: boolean;
}

export interface LoadedModel<Model = CausalLM> {
  model: Model;
  /** Runs `action` in the precision that the flags ask for. */
  run<Result>(action: () => Result): Result;
}

export const STORAGES = {
  "32-true": "float32",
  "bf16-mixed": "bfloat16",
  "16-mixed": "float16",
  fp8: "bfloat16",
  "int8-mixed": "bfloat16",
} as const;
const DTYPE_NAMES = new Map(Object.entries({ fp32: "32", float32: "32", bfloat16: "bf16", fp16: "16", float16: "16" }));

function parsePrecision(word: string): Precision {
  const name = word.toLowerCase();
  const { data } = precisionSchema.safeParse(DTYPE_NAMES.get(name) ?? name);
  if (data) return data;
  throw new UsageError(`--precision is "${word}". ${suggest(word, PRECISIONS)}`);
}

/** Adds a command that takes a model's folder. Further flags can be added to what it returns. */
export function addModelCommand<Flags extends ModelFlags>(
  program: Command,
  name: string,
  summary: string,
  action: (folder: string, flags: Flags) => Promise<Report>,
): Command {
  const device = new Option("--device <name>", "The Gaudi whose number formats are emulated on the CPU");
  return program
    .command(name)
    .description(summary)
    .argument("<model>", "A model's name on the Hugging Face hub, its folder, or a run")
    .addOption(revisionOption())
    .option(
      "--precision <name>",
      "32, bf16, 16, int8, or fp8 for per-row FP8 weights and a bf16 head (default: float32 arithmetic on the weights as saved)",
      parsePrecision,
    )
    .addOption(new Option("--quant <config.json>", "An Intel Neural Compressor config").env("QUANT_CONFIG"))
    .addOption(device.choices(["gaudi2", "gaudi3"]))
    .option("--json", "Print one JSON object of results, and nothing else, on standard output")
    .action((source: string, flags: Flags, command: Command) => {
      flags.isQuantFromEnvironment = command.getOptionValueSource("quant") === "env";
      return printReport(flags.json, () => withModelFolder(source, flags, (folder) => action(folder, flags)));
    });
}

/** The same, for a command that can split the model over ranks. */
export const addSplitModelCommand: typeof addModelCommand = (program, name, summary, action) => {
  const onEachRank: typeof action = (folder, flags) => onRanks(flags, () => action(folder, flags));
  return addSplitFlags(addModelCommand(program, name, summary, onEachRank));
};

/** For commands in which the device matters only to a lower precision. */
export function checkDevice({ device, precision = "32-true", quant }: ModelFlags): void {
  if (!device || quant || precision !== "32-true") return;
  throw new UsageError("--device changes nothing in float32. Add --precision bf16, --precision fp8 or --quant.");
}

export const fp8WeightConfig = ({ device }: ModelFlags): Float8WeightOnlyConfig =>
  new Float8WeightOnlyConfig({ max: device && gaudiProfile(device).e4m3Max });

function fp8Weights(flags: ModelFlags): LoadOptions["convert"] {
  const config = fp8WeightConfig(flags);
  return (_path, layer, _config, { isHead }) => (layer instanceof Linear && !isHead ? quantize(layer, config) : layer);
}

/** The config that --quant or QUANT_CONFIG names. A variable is easily forgotten, so its use is announced. */
export function quantConfigOf({ quant, isQuantFromEnvironment }: ModelFlags): FP8Config | undefined {
  if (!quant) return undefined;
  if (isQuantFromEnvironment) console.error(`Using the FP8 config ${quant}, which QUANT_CONFIG names.`);
  return FP8Config.fromJsonFile(quant);
}

/** The precision around the quantized modules, which a config's hp_dtype decides. */
export function precisionFor(config: FP8Config, { precision }: ModelFlags): Precision {
  const implied = PRECISIONS.find((name) => STORAGES[name] === config.storage) as Precision;
  if (precision === undefined || precision === "fp8" || precision === implied) return implied;
  throw new UsageError(
    `--precision is ${precision}, but hp_dtype is ${config.settings.hp_dtype} in ${config.source}. Remove the flag, or change the key.`,
  );
}

/** What can be refused before the model is loaded. */
export function checkQuantizing(config: FP8Config, flags: ModelFlags): void {
  if (config.measure) {
    throw new UsageError(
      `${config.source} has the mode ${config.settings.mode}. Use it with "trencadis measure", or set the mode to QUANTIZE.`,
    );
  }
  if (config.quantize) requireSomeMeasurements(config);
  else if (flags.precision === "fp8")
    throw new UsageError(`${config.source} has the mode NONE, but --precision is fp8. Remove one.`);
  else warnOnce(`${config.source} has the mode NONE, so nothing is quantized.`);
}

async function loadWithConfig(folder: string, flags: ModelFlags, config: FP8Config): Promise<LoadedModel> {
  checkQuantizing(config, flags);
  const deferred = new DeferredWeights();
  // Fake quantization keeps the original weights, and a split model records which variables are its shards.
  const canDefer = config.quantize && !config.settings.fake_quant && !splitFor(flags);
  const loaded = await loadIn(
    folder,
    { ...flags, precision: precisionFor(config, flags) },
    canDefer ? deferred.defer : undefined,
  );
  try {
    if (config.quantize) convert(loaded.model, config, { device: flags.device });
    deferred.settle();
    return loaded;
  } catch (error) {
    loaded.model.dispose();
    throw error;
  } finally {
    deferred.close();
  }
}

/** The `run` of a model whose weights are stored as the precision asks. */
export function runnerFor(model: Module, { precision, device }: ModelFlags): LoadedModel["run"] {
  if (precision === "int8-mixed") {
    const plugin = new PrecisionPlugin({ precision, device });
    plugin.convertModules(model);
    if (plugin.conversion?.converted.length === 0)
      warnOnce("This model has no layer that runs in int8, so it runs in bf16.");
    return (action) => plugin.forward(action);
  }
  const dtype = STORAGES[precision ?? "32-true"];
  return (action) => (dtype === "float32" ? action() : autocast({ dtype, device }, action));
}

async function loadIn(folder: string, flags: ModelFlags, convert: LoadOptions["convert"]): Promise<LoadedModel> {
  const dtype = flags.precision ? STORAGES[flags.precision] : "auto";
  const model = await CausalLM.fromPretrained(folder, { dtype, tensorParallel: splitFor(flags), convert });
  return { model, run: runnerFor(model, flags) };
}

export async function loadModel(folder: string, flags: ModelFlags): Promise<LoadedModel> {
  if (isRunOrAdapter(folder)) {
    if (flags.quant || flags.precision || splitFor(flags))
      return withExportedFolder(folder, (path) => loadModel(path, flags));
    return { model: await openLanguageModel(folder), run: (action) => action() };
  }
  const config = quantConfigOf(flags);
  if (config) return loadWithConfig(folder, flags, config);
  return loadIn(folder, flags, flags.precision === "fp8" ? fp8Weights(flags) : undefined);
}
