import { z } from "zod";
import { Accelerator } from "../accelerators/index.js";
import { patternsSchema } from "../nn/names.js";
import { compileOptions } from "../graph/compile.js";
import { PrecisionPlugin } from "../plugins/index.js";
import { precisionSchema } from "../precision/index.js";
import { Strategy } from "../strategies/index.js";
import { UsageError, warnOnce } from "../support/errors.js";
import { batchAmountSchema } from "./batch-amount.js";
import { Callback } from "./callback.js";
import { CheckpointIO } from "./checkpoints/checkpoint-io.js";
import { Logger } from "./loggers/logger.js";
import { Profiler } from "./profilers.js";

const CLOCK = /^(\d+:){2,3}\d+$/;
const SECONDS_PER_CLOCK_FIELD = [1, 60, 3600, 86_400];

export function toSeconds(time: number | string): number {
  if (typeof time === "number") return time;
  const fields = time.split(":").reverse();
  return fields.reduce((total, field, index) => total + Number(field) * SECONDS_PER_CLOCK_FIELD[index], 0);
}

const count = z.int().min(1);
const limit = z
  .union([count, z.literal(-1)], { error: "expected a positive whole number, or -1 for no limit" })
  .optional();
/** One of Lightning's options, at the only value that holds here. */
const only = (value: boolean | number, reason: string) =>
  z
    .literal(value, { error: `only ${value} is supported: ${reason}` })
    .optional()
    .describe(`Always ${value}: ${reason}`);
const logger = z.instanceof(Logger);
const plugin = z.union([z.string(), z.instanceof(PrecisionPlugin), z.instanceof(CheckpointIO)], {
  error: "expected a registered name, a PrecisionPlugin or a CheckpointIO",
});
const batchLimit = (data: string) =>
  batchAmountSchema
    .default("100%")
    .describe(`How much ${data} data a pass uses: a count of batches, or a share like "25%"`);

export const trainerOptions = z.strictObject({
  accelerator: z
    .union([z.string(), z.instanceof(Accelerator)], { error: "expected a name or an Accelerator" })
    .default("auto")
    .describe("auto, cpu, hpu (Gaudi's numerics, emulated on the CPU), a registered name or an Accelerator"),
  strategy: z
    .union([z.string(), z.instanceof(Strategy)], { error: "expected a name or a Strategy" })
    .default("auto")
    .describe(
      "auto, single_device, ddp, deepspeed, tensor_parallel, their hpu_ names, a registered name or a Strategy",
    ),
  devices: z
    .union([count, z.literal(["auto", -1])], { error: 'expected a positive whole number or "auto"' })
    .default(1)
    .describe("Number of ranks, which divide the CPU's cores; under mpirun or srun the launcher decides"),
  useDistributedSampler: z
    .boolean()
    .default(true)
    .describe("Deal the batches out to the data-parallel ranks; false if each rank's data is already its own"),
  precision: precisionSchema
    .optional()
    .describe("32-true (unless a plugin sets it), bf16-mixed, 16-mixed, fp8 or int8-mixed"),
  engine: z
    .enum(["auto", "native", "tfjs-node", "tfjs"])
    .optional()
    .describe("What runs the kernels; the active engine is kept if this is not set"),
  compile: z
    .union([z.boolean(), compileOptions], { error: "expected true, false or { fullgraph: true }" })
    .default(false)
    .describe("Run hand-written tfjs code in the steps on fused kernels: true, or { fullgraph: true }"),
  plugins: z.array(plugin).default([]).describe("A precision plugin, a CheckpointIO, or their registered names"),
  callbacks: z
    .array(z.instanceof(Callback, { error: "expected an instance of a class that extends Callback" }))
    .default([])
    .describe("Callbacks, run in this order, with ModelCheckpoint last"),
  logger: z
    .union([z.boolean(), logger, z.array(logger)], { error: "expected true, false, a Logger or a list of them" })
    .default(true)
    .describe("One logger or several; true writes metrics.csv and false logs nothing"),
  profiler: z
    .union([z.literal("simple"), z.instanceof(Profiler)], { error: 'expected "simple" or a Profiler' })
    .optional()
    .describe('"simple" prints the time spent in each hook and kernel; or a Profiler'),
  maxEpochs: limit.describe("Stop after this many epochs; 1000 if there is no other limit"),
  maxSteps: limit.describe("Stop after this many optimizer steps"),
  maxTime: z
    .union([z.number().positive(), z.string().regex(CLOCK, 'expected seconds, "HH:MM:SS" or "DD:HH:MM:SS"')], {
      error: 'expected seconds, "HH:MM:SS" or "DD:HH:MM:SS"',
    })
    .optional()
    .describe('Stop a fit after this long: seconds, "HH:MM:SS" or "DD:HH:MM:SS"'),
  minEpochs: z.int().min(0).default(0).describe("Put off early stopping until this many epochs are done"),
  minSteps: z.int().min(0).default(0).describe("Put off early stopping until this many steps are done"),
  limitTrainBatches: batchLimit("training"),
  limitValBatches: batchLimit("validation"),
  limitTestBatches: batchLimit("test"),
  limitPredictBatches: batchLimit("prediction"),
  valCheckInterval: batchAmountSchema
    .default("100%")
    .describe('Validate after this many training batches, or this share of an epoch, like "25%"'),
  checkValEveryNEpoch: count.default(1).describe("Validate only in every Nth epoch"),
  numSanityValSteps: z.int().min(-1).default(2).describe("Validation batches to try before training starts; -1 is all"),
  fastDevRun: z
    .union([z.boolean(), count], { error: "expected true, false or a number of batches" })
    .default(false)
    .describe("Run one batch (or this many) of each loop, with no logs or checkpoints"),
  accumulateGradBatches: count.default(1).describe("Batches for each optimizer step"),
  gradientClipVal: z.number().min(0).optional().describe("Clip gradients to this norm or value; 0 does not clip"),
  gradientClipAlgorithm: z.enum(["norm", "value"]).default("norm").describe("Clip the global L2 norm, or each value"),
  activationCheckpointing: patternsSchema
    .optional()
    .describe('Modules whose activations are recomputed in the backward pass, such as "model.layers.*"'),
  logEveryNSteps: count.default(1).describe("Send step metrics to the loggers every Nth optimizer step"),
  defaultRootDir: z
    .string()
    .min(1)
    .default("runs")
    .meta({ path: true })
    .describe("Runs are written to version_N in this folder"),
  enableCheckpointing: z.boolean().default(true).describe("Write checkpoints/last.safetensors"),
  enableProgressBar: z.boolean().default(true).describe("Show progress on standard error"),
  enableModelSummary: z.boolean().optional().describe("Print the model's parts as a fit starts"),
  barebones: z.boolean().optional().describe("No logger, checkpoints, progress bar or sanity check"),
  numNodes: count.optional().describe("Machines, each with `devices` ranks. It is checked against the launcher's"),
  deterministic: z
    .union([z.boolean(), z.literal("warn")])
    .optional()
    .describe("Kernels are always deterministic, so a seeded run repeats whatever this says"),
  detectAnomaly: z.boolean().optional().describe("A NaN is always traced to its op, whatever this says"),
  benchmark: only(false, "there is no cuDNN to tune"),
  inferenceMode: only(true, "evaluation records no gradients"),
  syncBatchnorm: only(false, "each rank normalizes its own batch"),
  overfitBatches: only(0, "use limitTrainBatches"),
  reloadDataloadersEveryNEpochs: only(0, "pass a function as the data to make it afresh for each epoch"),
});

type Input = z.input<typeof trainerOptions>;
type OneOrList<List> = List | (List extends (infer Item)[] ? Item : never);
export type TrainerOptions = Omit<Input, "plugins" | "callbacks"> & {
  plugins?: OneOrList<Input["plugins"]>;
  callbacks?: OneOrList<Input["callbacks"]>;
};
export type TrainerSettings = z.output<typeof trainerOptions>;

/** Lightning takes one plugin or callback without a list, devices as text, and None for a default. */
export function fromLightning(options: unknown): unknown {
  if (options?.constructor !== Object) return options;
  const entries = Object.entries(options).filter(([, value]) => value !== null && value !== undefined);
  const spelt = (key: string, value: unknown) => {
    if (key === "plugins" || key === "callbacks") return [value].flat();
    return key === "devices" && /^\d+$/.test(String(value)) && typeof value === "string" ? Number(value) : value;
  };
  return Object.fromEntries(entries.map(([key, value]) => [key, spelt(key, value)]));
}

function warnOfIdleOptions(settings: TrainerSettings): void {
  const {
    gradientClipAlgorithm,
    gradientClipVal,
    minEpochs,
    maxEpochs = Infinity,
    minSteps,
    maxSteps = Infinity,
  } = settings;
  if (gradientClipAlgorithm !== "norm" && !gradientClipVal)
    warnOnce("gradientClipAlgorithm clips nothing without gradientClipVal.");
  if (minEpochs > maxEpochs) warnOnce(`The fit ends at maxEpochs (${maxEpochs}), before minEpochs (${minEpochs}).`);
  if (minSteps > maxSteps) warnOnce(`The fit ends at maxSteps (${maxSteps}), before minSteps (${minSteps}).`);
}

const BAREBONES = { logger: false, enableCheckpointing: false, enableProgressBar: false, numSanityValSteps: 0 };

/** Resolves the options that stand for other options. */
export function applyShorthands(given: TrainerSettings): TrainerSettings {
  const [maxEpochs, maxSteps] = [given.maxEpochs, given.maxSteps].map((each) => (each === -1 ? undefined : each));
  if (given.barebones && typeof given.logger !== "boolean")
    throw new UsageError("barebones turns the logger off. Remove one of the two.");
  const settings = { ...given, maxEpochs, maxSteps, ...(given.barebones && BAREBONES) };
  if (settings.numSanityValSteps === -1) settings.numSanityValSteps = Infinity;
  warnOfIdleOptions(settings);
  if (settings.fastDevRun === false) {
    const isUnbounded = [given.maxEpochs, maxSteps, settings.maxTime].every((each) => each === undefined);
    return isUnbounded ? { ...settings, maxEpochs: 1000 } : settings;
  }
  const batches = Number(settings.fastDevRun);
  return {
    ...settings,
    maxEpochs: 1,
    maxSteps: batches,
    maxTime: undefined,
    limitTrainBatches: batches,
    limitValBatches: batches,
    limitTestBatches: batches,
    limitPredictBatches: batches,
    valCheckInterval: "100%",
    checkValEveryNEpoch: 1,
    numSanityValSteps: 0,
    logger: false,
    enableCheckpointing: false,
  };
}
