/** Measurement and scale files, in INC's structure. */
import { z } from "zod";
import { readTextFile, writeFileAtomic } from "../../io/index.js";
import { isRecord, readJsonObject } from "../../io/json.js";
import { UsageError } from "../../support/errors.js";
import { npzBytes, NumpyArray, type Pickled } from "./npz.js";
import type { Scale } from "./numerics.js";

export interface Entry<Value> {
  inputs: Value[];
  outputs: Value[];
  weight?: Value;
}

/** Each tensor's largest magnitudes: one, or one for each channel. */
export type Measurement = Entry<number[]>;

export interface ModuleScales extends Entry<Scale> {
  /** INC stores a 1 for each input channel beside per-channel weight scales. */
  inputChannels?: number;
}

const FORMAT_VERSION = 1;
const MAX_FILE_BYTES = 500 * 2 ** 20;

/** What INC's structure leaves unsaid, under a key of ours that INC skips. */
const originSchema = z.object({
  version: z.int().max(FORMAT_VERSION, "written by a newer Trencadis; upgrade to read it"),
  world_size: z.int().positive(),
  /** In scale files: the E4M3 or E5M2 maximum, and digests of the settings and measurements behind the scales. */
  fp8_max: z.number().optional(),
  settings: z.string().optional(),
  measurements: z.string().optional(),
});

export type Origin = Omit<z.output<typeof originSchema>, "version">;

export interface StatsFile<Node> {
  localRank: number | null;
  samples?: number;
  /** Absent from INC's own files. */
  origin?: Origin;
  nodes: Map<string, Node>;
}

const amaxSchema = z
  .array(z.tuple([z.number().nonnegative()]))
  .min(1)
  .transform((rows) => rows.flat());

const positive = z.number().positive();
const channelScales = z.array(positive).transform((values) => Float32Array.from(values));
const scaleSchema = z.union([
  positive,
  channelScales,
  z.object({ 0: channelScales, 1: z.array(z.literal(1)) }).transform((both) => both[0]),
]);

function entrySchema<Value>(value: z.ZodType<Value>): z.ZodType<Entry<Value>> {
  // Old files have one bare output, and singular keys.
  const list = z.union([z.array(value), value.transform((single) => [single])]).optional();
  const params = z.object({ weight: value.optional() }).optional();
  return z
    .object({ inputs: list, input: list, outputs: list, output: list, params })
    .transform(({ inputs, input, outputs, output, params }) => ({
      inputs: inputs ?? input ?? [],
      outputs: outputs ?? output ?? [],
      weight: params?.weight,
    }));
}

function readStats<Value>(path: string, mode: string, value: z.ZodType<Value>, fix: string): StatsFile<Entry<Value>> {
  const schema = z.object({
    Mode: z.literal(mode),
    LocalRank: z.int().nullish(),
    NumSamples: z.int().optional(),
    Trencadis: originSchema.optional(),
    Nodes: z.record(z.string(), entrySchema(value)),
  });
  const result = schema.safeParse(readJsonObject(path, MAX_FILE_BYTES));
  if (!result.success) {
    const [{ path: where, message }] = result.error.issues;
    throw new UsageError(`${path} is not a valid ${mode} file (${where.join(" > ") || "top"}: ${message}). ${fix}`);
  }
  const { LocalRank, NumSamples, Trencadis, Nodes } = result.data;
  return {
    localRank: LocalRank ?? null,
    samples: NumSamples,
    origin: Trencadis,
    nodes: new Map(Object.entries(Nodes)),
  };
}

export const readMeasurements = (path: string): StatsFile<Measurement> =>
  readStats(path, "DynamicRange", amaxSchema, "Measure again.");

export const readScales = (path: string): StatsFile<ModuleScales> =>
  readStats<Scale>(path, "Scale", scaleSchema, 'Delete it, or set "recalc_scales": true.');

export function readModuleList(path: string): string[] {
  const text = readTextFile(path);
  try {
    return z.array(z.string()).parse(JSON.parse(text));
  } catch {
    throw new UsageError(`${path} must hold a JSON list of module names. Delete it, or measure again.`);
  }
}

export function writeJson(path: string, value: unknown): void {
  writeFileAtomic(path, `${JSON.stringify(value, null, 2)}\n`);
}

type ToArray = (values: ArrayLike<number>, shape: number[]) => unknown;

const asNumpy: ToArray = (values, shape) => new NumpyArray(values, shape);
const asJson: ToArray = (values, shape) => {
  const list = Array.from(values);
  if (shape.length < 2) return shape.length === 0 ? list[0] : list;
  return shape[0] === 1 ? [list] : list.map((value) => [value]);
};

function toPickled(value: unknown, key?: string): Pickled {
  if (Array.isArray(value)) return value.map((item) => toPickled(item));
  if (!isRecord(value) || value instanceof NumpyArray) return value as Pickled;
  // The halves of a per-channel weight scale are keyed by integers, which JSON cannot say.
  const keyOf = (name: string) => (key === "weight" && /^[01]$/.test(name) ? Number(name) : name);
  const fields = Object.entries(value).filter(([, field]) => field !== undefined);
  return new Map(fields.map(([name, field]) => [keyOf(name), toPickled(field, name)]));
}

/** Writes `base.json`, which we read back, and `base.npz`, which INC does. */
function writeStats<Node>(
  base: string,
  mode: string,
  file: StatsFile<Node>,
  lay: (node: Node, array: ToArray) => object,
) {
  const document = (array: ToArray) => ({
    NumSamples: file.samples,
    GlobalRank: null,
    LocalRank: file.localRank,
    Mode: mode,
    Nodes: Object.fromEntries([...file.nodes].map(([name, node]) => [name, lay(node, array)])),
    Trencadis: { version: FORMAT_VERSION, ...file.origin },
  });
  writeFileAtomic(`${base}.npz`, npzBytes(toPickled(document(asNumpy))));
  writeJson(`${base}.json`, document(asJson));
}

export function writeMeasurements(base: string, file: StatsFile<Measurement>, mode = "DynamicRange"): void {
  writeStats(base, mode, file, ({ inputs, outputs, weight }, array) => {
    const lay = (values: number[]) => array(values, mode === "Shape" ? [1, values.length] : [values.length, 1]);
    return {
      inputs: inputs.map(lay),
      outputs: outputs.length > 0 ? outputs.map(lay) : undefined,
      params: weight && { weight: lay(weight) },
    };
  });
}

export function writeScales(base: string, file: StatsFile<ModuleScales>): void {
  writeStats(base, "Scale", file, ({ inputs, outputs, weight, inputChannels = 0 }, array) => {
    const lay = (scale: Scale) => (typeof scale === "number" ? array([scale], []) : array(scale, [scale.length]));
    const layWeight = (scale: Scale) =>
      typeof scale === "number" ? lay(scale) : { 0: lay(scale), 1: lay(new Float32Array(inputChannels).fill(1)) };
    const params = weight === undefined ? {} : { weight: layWeight(weight) };
    return { inputs: inputs.map(lay), outputs: outputs.map(lay), params };
  });
}
