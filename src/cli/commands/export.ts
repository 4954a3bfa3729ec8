import { existsSync, readdirSync, statSync } from "node:fs";
import { join, resolve } from "node:path";
import { Option, type Command } from "commander";
import { exportGguf, exportOnnx, exportPeft, type GgufOptions } from "../../export/index.js";
import { ONNX_FILE } from "../../export/onnx/index.js";
import type { CausalLM } from "../../models/index.js";
import { saveOptions, type SaveOptions } from "../../models/pretrained/save.js";
import type { Module } from "../../nn/index.js";
import { dtypeAmong } from "../../precision/dtypes.js";
import { UsageError, warnOnce } from "../../support/errors.js";
import { suggest } from "../../support/options.js";
import { revisionOption } from "../hub-flags.js";
import { formatRows, printReport, type Report } from "../output.js";
import { addSchemaFlags, optionsFromFlags } from "../schema-flags.js";
import { openTrainedModel } from "../trained-model.js";

interface Flags {
  output: string;
  format: string;
  dtype: string;
  max_shard_mb?: number;
  config?: string;
  revision?: string;
  overwrite?: boolean;
  json?: boolean;
}

interface Format {
  /** What `--dtype` can be, besides auto. */
  dtypes: string[];
  /** Returns the path to report, if that is not `--output` itself. */
  write(model: Module, flags: Flags): Promise<string | void> | string | void;
}

const FLOATS = ["float32", "bfloat16", "float16"];
const shardOptions = saveOptions.pick({ maxShardMb: true });
const isGgufFile = ({ format, output }: Flags) => format === "gguf" && /\.gguf$/i.test(output);

const FORMATS: Record<string, Format> = {
  hf: {
    dtypes: FLOATS,
    write(model, flags) {
      const { savePretrained: save } = model as Partial<Pick<CausalLM, "savePretrained">>;
      if (!save)
        throw new UsageError(`A ${model.constructor.name} has no savePretrained method, so it cannot be exported.`);
      save.call(model, flags.output, { dtype: flags.dtype, ...optionsFromFlags(shardOptions, flags) } as SaveOptions);
      // transformers.js would run the older graph with the new class names.
      const graph = join(flags.output, ONNX_FILE);
      if (existsSync(graph))
        warnOnce(`${graph} is from an earlier export. To renew it, export with --format onnx too.`);
    },
  },
  onnx: {
    dtypes: ["float32", "q8"],
    write: (model, { output, dtype }) => exportOnnx(model, output, { dtype: dtype === "q8" ? "q8" : "float32" }),
  },
  gguf: {
    dtypes: [...FLOATS, "q8_0"],
    write(model, flags) {
      const path = isGgufFile(flags) ? flags.output : join(flags.output, "model.gguf");
      exportGguf(model as CausalLM, path, { dtype: flags.dtype === "auto" ? undefined : flags.dtype } as GgufOptions);
      return path;
    },
  },
  peft: { dtypes: [], write: (model, { output }) => exportPeft(model, output) },
};

/** Before the model is loaded, which may take minutes. Returns the flags in their usual spelling. */
function checked(flags: Flags): Flags {
  const { output, overwrite, format } = flags;
  const dtypes = ["auto", ...FORMATS[format].dtypes] as const;
  // llama.cpp writes f16 and f32.
  const dtype = dtypeAmong(dtypes).safeParse(flags.dtype.replace(/^f(16|32)$/i, "fp$1")).data;
  if (!dtype)
    throw new UsageError(
      `--dtype is "${flags.dtype}", which --format ${format} does not have. Choose from: ${dtypes.join(", ")}.`,
    );
  if (flags.max_shard_mb !== undefined && format !== "hf")
    throw new UsageError("--max_shard_mb is for --format hf. Remove it.");
  if (existsSync(output)) {
    const isFolder = statSync(output).isDirectory();
    if (isFolder === isGgufFile(flags)) {
      throw new UsageError(`--output ${output} is a ${isFolder ? "folder. Name a file" : "file. Name a folder"}.`);
    }
    if (!overwrite && (!isFolder || readdirSync(output).length > 0)) {
      const state = isFolder ? "is not empty. Name a new folder" : "exists. Name a new file";
      throw new UsageError(`--output ${output} ${state}, or add --overwrite.`);
    }
    if (format === "peft" && existsSync(join(output, "config.json"))) {
      throw new UsageError(
        `--output ${output} holds a whole model, which would hide the adapters. Name another folder.`,
      );
    }
  }
  return { ...flags, dtype };
}

async function exportModel(source: string, given: Flags): Promise<Report> {
  const flags = checked(given);
  const { model, checkpoint } = await openTrainedModel(source, flags);
  try {
    const path = (await FORMATS[flags.format].write(model, flags)) ?? flags.output;
    const fields = {
      ...(checkpoint ? { checkpoint } : { model: source }),
      format: flags.format,
      output: resolve(path),
    };
    return { fields, text: formatRows(fields) };
  } finally {
    model.dispose();
  }
}

function parseFormat(word: string): string {
  if (Object.hasOwn(FORMATS, word.toLowerCase())) return word.toLowerCase();
  throw new UsageError(`--format is "${word}". ${suggest(word, Object.keys(FORMATS))}`);
}

export function addExport(program: Command): void {
  const format = new Option(
    `--format <${Object.keys(FORMATS).join("|")}>`,
    "hf for transformers, onnx for transformers.js and onnxruntime, gguf for llama.cpp, or peft for the LoRA adapters alone",
  );
  const command = program
    .command("export")
    .description("Save a trained model for use in other programs")
    .argument("<run>", "A checkpoint, a run's folder for its last one, a folder of runs for the newest, or a model")
    .requiredOption("--output <folder>", "Where to save it. For gguf, this can also be a .gguf file")
    .addOption(format.argParser(parseFormat).default("hf"))
    .option(
      "--dtype <name>",
      "How weights are saved: float32, bfloat16, float16, or for gguf q8_0. auto keeps each as it is, and is float16 for gguf. For onnx, q8 adds an 8-bit copy",
      "auto",
    )
    .option("-c, --config <file>", "The recipe to build the model from, in place of the checkpoint's own description")
    .addOption(revisionOption())
    .option("--overwrite", "Replace the model in a folder that is not empty");
  addSchemaFlags(command, shardOptions)
    .option("--json", "Print one JSON object")
    .action((run: string, flags: Flags) => printReport(flags.json, () => exportModel(run, flags)));
}
