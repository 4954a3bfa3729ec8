/** Decides which layers of a model run in FP8 or int8. */
import type * as tf from "@tensorflow/tfjs";
import { z } from "zod";
import { changeLayer, changeOf, hasChange, undoAll, undoChange, type Part, type Undo } from "../../nn/changes.js";
import { findHeads, watchRunOrder } from "../../nn/heads.js";
import { Conv2d, Module, type Linear } from "../../nn/index.js";
import { filterLayers, type NameFilter } from "../../nn/layer-filter.js";
import { isLinear, namedLinearLayers, ownBehaviourOf } from "../../nn/linear-layers.js";
import { listNames, patternsSchema, selectPaths } from "../../nn/names.js";
import { namedParts, type Model } from "../../nn/parts.js";
import { warnOnce } from "../../support/errors.js";
import { enableFp8, isFp8Layer } from "./layers.js";

export const conversionOptions = {
  replaceLayers: z.boolean().optional().describe("Convert linear layers (the default), or use only Fp8Linear ones."),
  exclude: patternsSchema.optional().describe('Layers to keep in bf16, by name pattern such as "*.down_proj".'),
  includeHead: z.boolean().optional().describe("Convert the output head too."),
  filter: z
    .custom<NameFilter<Linear | tf.layers.Layer>>(
      (value) => typeof value === "function",
      "expected a function of (name, layer)",
    )
    .optional()
    .describe("A function of (name, layer) that says what to convert, the output head included."),
};

export type ConversionOptions = z.output<z.ZodObject<typeof conversionOptions>>;

export interface ConversionReport {
  /** The layers that run in FP8. */
  converted: string[];
  skipped: { name: string; reason: string }[];
}

const HEAD = "the output head; includeHead converts it";

const hasOtherProducts = (part: Part) =>
  part instanceof Module
    ? part instanceof Conv2d
    : /Conv|LSTM|GRU|RNN|Bidirectional|TimeDistributed/.test(part.getClassName());

function obstacleOf(layer: Part): string | undefined {
  if (hasChange(layer, "quantized")) return "quantized, so its products use FP8 weights already";
  const behaviour = ownBehaviourOf(layer);
  return behaviour && `${behaviour}; extend nn.Fp8Linear instead`;
}

function disableFp8(layer: Part): Undo {
  const change = changeOf(layer, "fp8");
  undoChange(layer, "fp8");
  return () => void (change && !isFp8Layer(layer) && !hasChange(layer, "quantized") && changeLayer(layer, change));
}

/** Each layer's reason to stay out of FP8, or none. The conversions of a model and of its parts share them. */
export type Decisions = WeakMap<Part, string | undefined>;

/** The conversions that a Trainer made unasked. They last until the model's next run has its own say. */
const automatic = new WeakMap<Model, Conversion>();

/** One model's layers in FP8. Whatever was decided for a layer stands until `undo`. */
export class Conversion {
  report: ConversionReport = { converted: [], skipped: [] };
  /** The last linear layer to run, once the model has run. It settles which one is the head. */
  lastToRun?: string;
  readonly #order: string[] = [];
  #settledFor?: string;
  #stopWatching?: Undo;
  readonly #undos: Undo[] = [];

  constructor(
    readonly model: Model,
    private readonly options: ConversionOptions,
    private readonly decisions: Decisions,
    private readonly isAutomatic: boolean,
    /** "FP8" or "int8", for messages. */
    private readonly format: string,
  ) {}

  get #keepsHead(): boolean {
    const { includeHead, filter, replaceLayers } = this.options;
    return !(includeHead ?? filter) && replaceLayers !== false;
  }

  #reasonsToSkip(): (name: string, layer: Part) => string | undefined {
    const { exclude, filter, replaceLayers } = this.options;
    const layers = namedLinearLayers(this.model);
    const names = layers.map(([name]) => name);
    const excluded = exclude === undefined ? [] : selectPaths(`${this.format} exclude`, names, exclude);
    const accepted = filter && new Map(filterLayers(this.format, layers, filter as NameFilter<Part>));
    const heads = this.#keepsHead ? findHeads(this.model, this.lastToRun) : [];
    return (name, layer) => {
      if (this.decisions.has(layer) && !hasChange(layer, "quantized")) return this.decisions.get(layer);
      if (excluded.includes(name)) return "excluded by name";
      if (accepted && !accepted.has(name)) return "rejected by the filter";
      // A layer that is in FP8 already leaves it only when asked to.
      if (isFp8Layer(layer)) return undefined;
      if (replaceLayers === false) return "replaceLayers is off";
      return heads.includes(name) ? HEAD : obstacleOf(layer);
    };
  }

  /** Converts in place the layers that are not decided yet. */
  apply(): ConversionReport {
    const reasonToSkip = this.#reasonsToSkip();
    const earlier = automatic.get(this.model);
    if (earlier !== this) earlier?.undo();
    if (this.isAutomatic) automatic.set(this.model, this);
    const report: ConversionReport = { converted: [], skipped: [] };
    for (const [name, part] of namedParts(this.model)) {
      if (hasOtherProducts(part))
        report.skipped.push({ name, reason: `only linear and dense layers train in ${this.format}` });
      if (!isLinear(part)) continue;
      const reason = reasonToSkip(name, part);
      if (!this.decisions.has(part)) this.#undos.push(() => void this.decisions.delete(part));
      this.decisions.set(part, reason);
      if (reason === undefined) report.converted.push(name);
      else report.skipped.push({ name, reason });
      if (isFp8Layer(part) !== (reason === undefined)) this.#undos.push((reason ? disableFp8 : enableFp8)(part));
    }
    return (this.report = report);
  }

  /** Runs a step, and notes the order of the layers while that is not known. */
  watching<Result>(step: () => Result): Result {
    if (this.lastToRun === undefined && this.#keepsHead && !this.#stopWatching) {
      this.#stopWatching = watchRunOrder(this.model, (name) => this.#order.push(name)) ?? (() => {});
    }
    try {
      return step();
    } finally {
      // One layer that was called by itself says nothing about the order.
      const order = this.#order.splice(0);
      if (new Set(order).size > 1) this.lastToRun ??= order.at(-1);
      if (this.lastToRun !== undefined) this.#stopWatching?.();
    }
  }

  /** Corrects a wrong guess at the head, and says if it did. Not before a backward pass, which may repeat the step. */
  settleHead(): boolean {
    if (this.lastToRun === undefined || this.lastToRun === this.#settledFor) return false;
    this.#settledFor = this.lastToRun;
    const [guessed, heads] = [findHeads(this.model), findHeads(this.model, this.lastToRun)];
    if (!this.#keepsHead || `${guessed}` === `${heads}`) return false;
    this.undo();
    this.apply();
    const [wrong, right] = [guessed.filter((name) => !heads.includes(name)), this.lastToRun];
    const taken = wrong.length > 0 ? `, and not "${wrong}"` : "";
    warnOnce(
      `${this.format}: "${right}" runs last, so it is the head that stays in bf16${taken}. ` +
        "Give the model an outputHeads() method to settle this before the first step.",
    );
    return true;
  }

  undo(): void {
    undoAll(this.#undos.splice(0))();
    this.#stopWatching?.();
    this.#stopWatching = undefined;
    if (automatic.get(this.model) === this) automatic.delete(this.model);
  }
}

export function describeConversion({ converted, skipped }: ConversionReport, format: string): string {
  const reasons = [...new Set(skipped.map(({ reason }) => reason))];
  const namesFor = (wanted: string) => skipped.filter(({ reason }) => reason === wanted).map(({ name }) => name);
  const leftOut = reasons.map((reason) => `${listNames(namesFor(reason))} (${reason})`).join("; ");
  const count = converted.length === 1 ? "1 layer runs" : `${converted.length || "no"} layers run`;
  return `${format}: ${count} in ${format}.${leftOut && ` Left in bf16: ${leftOut}.`}`;
}
