import { z } from "zod";
import { isRecord, readJsonObject } from "../../io/json.js";
import { UsageError, warnOnce } from "../../support/errors.js";
import { nearestName, parseOptions } from "../../support/options.js";
import { isFixed, methodsOf, parseMethodChoice, scaleParamsSchema, type MethodChoice } from "./scale-methods.js";
import { anyCase, bareType, flag } from "./values.js";

function isPattern(source: string): boolean {
  try {
    return Boolean(new RegExp(source));
  } catch {
    return false;
  }
}

const pattern = z.string().refine(isPattern, 'expected a regular expression, in which ".*" stands for any text');
const moduleList = z
  .strictObject({ names: z.array(pattern).default([]), types: z.array(z.string().transform(bareType)).default([]) })
  .prefault({});

const schema = z.strictObject({
  method: anyCase(["HOOKS"]).optional(),
  mode: anyCase(["MEASURE", "QUANTIZE", "SHAPE", "LOAD", "NONE"]).default("QUANTIZE"),
  observer: anyCase(["maxabs", "maxabs_per_channel", "shape", "save"]).default("maxabs"),
  allowlist: moduleList,
  blocklist: moduleList,
  dump_stats_path: z.string().default("./hqt_output/measure"),
  dump_stats_xlsx_path: z.string().optional(),
  scale_method: z.union([z.string(), z.record(z.string(), z.unknown())]).default("maxabs_hw"),
  scale_params: scaleParamsSchema.default({}),
  fp8_config: anyCase(["E4M3", "E5M2"]).default("E4M3"),
  hp_dtype: anyCase(["BF16", "FP16", "FP32"]).default("BF16"),
  measure_exclude: anyCase(["OUTPUT", "ALL", "NONE", "INPUT", "PARAMS"]).default("OUTPUT"),
  scale_format: anyCase(["SCALAR", "CONST"]).default("SCALAR"),
  device_for_scales: anyCase(["GAUDI2", "GAUDI3"]).optional(),
  ignore_modules_wo_measures: flag.default(false),
  recalc_scales: flag.default(false),
  fake_quant: flag.default(false),
  use_qdq: flag.default(false),
  dynamic_quantization: flag.default(false),
  seperate_measure_files: flag.default(true),
  measure_on_hpu: flag.default(true),
  calibration_sample_interval: z.int().nonnegative().default(0),
  row_parallel_linear_allreduce_quantization: flag.default(false),
  mod_dict: z.record(z.string(), z.unknown()).default({}),
});

/** INC's keys, in snake_case or camelCase. */
export type FP8ConfigOptions = z.input<typeof schema> | Record<string, unknown>;
export type FP8Settings = z.output<typeof schema>;

const KEYS = Object.keys(schema.shape);
const OTHER_SPELLINGS = new Map([
  ["whitelist", "allowlist"],
  ["blacklist", "blocklist"],
  ["separate_measure_files", "seperate_measure_files"],
]);
const STORAGES = { BF16: "bfloat16", FP16: "float16", FP32: "float32" } as const;

function withUsualKeys(owner: string, options: unknown): Record<string, unknown> {
  if (!isRecord(options)) throw new UsageError(`${owner} must hold one object, such as { "mode": "MEASURE" }.`);
  if ("Nodes" in options) throw new UsageError(`${owner} holds measurements or scales. Give the config instead.`);
  const usual: Record<string, unknown> = {};
  for (const [given, value] of Object.entries(options)) {
    if (value === undefined || value === null) continue;
    const snake = given.replace(/(?<=[a-z\d])[A-Z]/g, "_$&").toLowerCase();
    const key = OTHER_SPELLINGS.get(snake) ?? snake;
    if (Object.hasOwn(usual, key)) throw new UsageError(`${owner} gives ${key} twice, once as "${given}". Keep one.`);
    if (KEYS.includes(key)) {
      usual[key] = value;
      continue;
    }
    const nearest = nearestName(key, KEYS);
    const hint = nearest === undefined ? "" : ` Did you mean "${nearest}"?`;
    if (typeof value === "object") throw new UsageError(`${owner}: unknown key "${given}".${hint || " Remove it."}`);
    warnOnce(`${owner}: the unknown key "${given}" has no effect, here or in INC.${hint}`);
  }
  return usual;
}

function findConflict(settings: FP8Settings, choice: MethodChoice): string | undefined {
  const methods = methodsOf(choice);
  if (settings.mode === "LOAD")
    return "mode LOAD, which reads INC's own FP8 checkpoints, is not supported. Use QUANTIZE";
  if (settings.row_parallel_linear_allreduce_quantization) {
    return "row_parallel_linear_allreduce_quantization, an all-reduce in FP8, is not supported. Set it to false";
  }
  if (Object.keys(settings.mod_dict).length > 0) return "mod_dict must stay empty. Call registerPatchedModule instead";
  if (methods.some(({ weight }) => weight.params.weight_scales && weight.scale_value_type !== "OPT")) {
    return 'weight_scales is only for the methods that search, which have "opt" in their name. Remove it';
  }
  if (!settings.dynamic_quantization) {
    const dynamic = methods.find(({ activation }) => activation.granularity === "PCS");
    return dynamic && `scale_method ${dynamic.name} needs "dynamic_quantization": true`;
  }
  if (settings.use_qdq || settings.fake_quant) return "dynamic_quantization excludes use_qdq and fake_quant. Keep one";
  const fixed = methods.find((method) => isFixed(method) || method.activation.rounding_method === "HW_ALIGNED");
  return fixed && `dynamic_quantization cannot use the activation scales of ${fixed.name}. Use "maxabs_pcs_pow2"`;
}

/** Keys that are valid but, beside the others, change nothing. */
function warnOfIdleKeys(source: string, settings: FP8Settings, choice: MethodChoice): void {
  if (Object.keys(settings.scale_params).length > 0 && methodsOf(choice).every(isFixed)) {
    warnOnce(`${source}: scale_params has no effect on ${choice.default.name}, whose scales are fixed.`);
  }
  if (["INPUT", "PARAMS", "ALL"].includes(settings.measure_exclude)) {
    warnOnce(`${source}: inputs and weights are measured despite measure_exclude, here and in INC. Scales need them.`);
  }
}

/** What to measure or quantize, and how: the JSON config of Intel Neural Compressor (INC) and of HQT. */
export class FP8Config {
  /** Every key under INC's name, with the defaults filled in. */
  readonly settings: Readonly<FP8Settings>;
  /** @internal */
  readonly methods: MethodChoice;

  /** `source` names the config in messages. */
  constructor(
    options: FP8ConfigOptions = {},
    readonly source = "FP8Config",
  ) {
    const settings = parseOptions(source, schema, withUsualKeys(source, options));
    const { scale_method, scale_params, dynamic_quantization } = settings;
    this.methods = parseMethodChoice(source, scale_method, scale_params, dynamic_quantization);
    const conflict = findConflict(settings, this.methods);
    if (conflict !== undefined) throw new UsageError(`${source}: ${conflict}.`);
    warnOfIdleKeys(source, settings, this.methods);
    const hasChannels = methodsOf(this.methods).some(({ weight }) => weight.granularity === "PCS");
    if (hasChannels || dynamic_quantization || settings.fake_quant) settings.scale_format = "CONST";
    this.settings = Object.freeze(settings);
  }

  static fromJsonFile(path: string): FP8Config {
    const options = withUsualKeys(path, readJsonObject(path));
    return new FP8Config({ dump_stats_path: "stats", ...options }, path);
  }

  get measure(): boolean {
    return this.settings.mode === "MEASURE" || this.settings.mode === "SHAPE";
  }

  get quantize(): boolean {
    return this.settings.mode === "QUANTIZE";
  }

  /** The storage that `hp_dtype` names. */
  get storage(): "bfloat16" | "float16" | "float32" {
    return STORAGES[this.settings.hp_dtype];
  }

  /** A copy with some keys changed. */
  with(changes: FP8ConfigOptions): FP8Config {
    return new FP8Config({ ...this.settings, ...withUsualKeys(this.source, changes) }, this.source);
  }

  toJSON(): FP8Settings {
    return this.settings;
  }
}

export type ConfigSource = FP8Config | FP8ConfigOptions | string;

export function toConfig(source: ConfigSource): FP8Config {
  if (source instanceof FP8Config) return source;
  if (typeof source === "string") return FP8Config.fromJsonFile(source);
  if (isRecord(source)) return new FP8Config(source);
  throw new UsageError(`Expected an FP8Config, an object of its keys or the path of a JSON file, not ${source}.`);
}
