/** Decides which layers of a model run in FP8. */
import type * as tf from "@tensorflow/tfjs";
import { z } from "zod";
import { Linear, Module } from "../../nn/index.js";
import { listNames, patternsSchema, selectPaths } from "../../nn/names.js";
import { UsageError } from "../../support/errors.js";
import { Fp8Linear, isFp8Layer, namedParts, toggleFp8, type LinearLayer, type Model } from "./layers.js";

type Filter = (name: string, layer: LinearLayer) => boolean;

export const conversionOptions = {
  replaceLayers: z.boolean().optional().describe("Convert linear layers (the default), or use only Fp8Linear ones."),
  exclude: patternsSchema.optional().describe('Layers to keep out of FP8, by name pattern such as "*.down_proj".'),
  includeHead: z.boolean().optional().describe("Convert the output head too."),
  filter: z
    .custom<Filter>((value) => typeof value === "function", "expected a function of (name, layer)")
    .optional()
    .describe("A function of (name, layer) that says what to convert, the output head included."),
};

export type ConversionOptions = z.output<z.ZodObject<typeof conversionOptions>>;

export interface ConversionReport {
  /** The layers that run in FP8. */
  converted: string[];
  skipped: { name: string; reason: string }[];
}

const HEAD_NAME = /(^|\.)(lm_head|head|classifier|output|embed_out|score)$/;

const hasOtherProducts = (part: Module | tf.layers.Layer) =>
  !(part instanceof Module) && /Conv|LSTM|GRU|RNN|Bidirectional|TimeDistributed/.test(part.getClassName());

const isLinear = (part: Module | tf.layers.Layer): part is LinearLayer =>
  part instanceof Module ? part instanceof Linear : part.getClassName() === "Dense";

/** The layers named as heads usually are, or else the last of several. */
function findHeads(names: string[]): string[] {
  const named = names.filter((name) => HEAD_NAME.test(name));
  return named.length > 0 || names.length < 2 ? named : names.slice(-1);
}

function obstacleOf(layer: LinearLayer): string | undefined {
  if (!(layer instanceof Linear)) return undefined;
  if (Object.getPrototypeOf(layer) !== Linear.prototype) return "a subclass of Linear; extend nn.Fp8Linear instead";
  return Object.hasOwn(layer, "forward") ? "its forward has been replaced" : undefined;
}

/** Converts in place. Layers in `settled` were decided earlier and stay as they are. */
export function convertLayers(model: Model, options: ConversionOptions, settled: WeakMap<object, string | undefined>) {
  const parts = namedParts(model);
  const names = parts.filter(([, part]) => isLinear(part)).map(([name]) => name);
  const excluded = options.exclude === undefined ? [] : selectPaths("FP8 exclude", names, options.exclude);
  const heads = options.includeHead || options.filter ? [] : findHeads(names);
  const reasonToExclude = (name: string, layer: LinearLayer) => {
    if (excluded.includes(name)) return "excluded by name";
    return options.filter && !options.filter(name, layer) ? "rejected by the filter" : undefined;
  };
  const reasonToSkip = (name: string, layer: LinearLayer) => {
    // A layer that is in FP8 already leaves it only when asked to.
    if (isFp8Layer(layer)) return settled.has(layer) ? undefined : reasonToExclude(name, layer);
    if (settled.has(layer)) return settled.get(layer);
    if (options.replaceLayers === false) return "replaceLayers is off";
    const isHead = heads.includes(name);
    return reasonToExclude(name, layer) ?? (isHead ? "the output head; includeHead converts it" : obstacleOf(layer));
  };

  const report: ConversionReport = { converted: [], skipped: [] };
  const changed: LinearLayer[] = [];
  for (const [name, part] of parts) {
    if (!isLinear(part)) {
      if (hasOtherProducts(part)) report.skipped.push({ name, reason: "only linear and dense layers train in FP8" });
      continue;
    }
    const reason = reasonToSkip(name, part);
    if (reason === undefined) report.converted.push(name);
    else report.skipped.push({ name, reason });
    if (reason !== undefined && part instanceof Fp8Linear && Object.getPrototypeOf(part) !== Fp8Linear.prototype) {
      throw new UsageError(`${name} extends nn.Fp8Linear, so it cannot be kept out of FP8. Extend nn.Linear instead.`);
    }
    settled.set(part, reason);
    if (isFp8Layer(part) !== (reason === undefined)) changed.push(part);
  }
  changed.forEach(toggleFp8);
  return { report, changed };
}

export function describeConversion({ converted, skipped }: ConversionReport): string {
  const reasons = [...new Set(skipped.map(({ reason }) => reason))];
  const namesFor = (wanted: string) => skipped.filter(({ reason }) => reason === wanted).map(({ name }) => name);
  const leftOut = reasons.map((reason) => `${listNames(namesFor(reason))} (${reason})`).join("; ");
  const count = converted.length === 1 ? "1 layer runs" : `${converted.length || "no"} layers run`;
  return `FP8: ${count} in FP8.${leftOut && ` Left in bf16: ${leftOut}.`}`;
}
