import * as tf from "@tensorflow/tfjs";
import { z } from "zod";
import { differentiate } from "../backend/backward.js";
import { sumOfSquares } from "../backend/index.js";
import { precisionPolicy } from "../backend/kernel-precision.js";
import type { Module } from "../nn/index.js";
import { UsageError } from "../support/errors.js";
import { parseOptions } from "../support/options.js";
import type { State, Stateful } from "../support/state.js";
import { enterAutocast } from "./autocast.js";
import { CPU_PROFILE, gaudiProfile, type DeviceProfile } from "./devices.js";
import { type GatherFromRanks, reduceAmaxes } from "./fp8/amax-reduction.js";
import { conversionOptions, convertLayers, describeConversion, type ConversionReport } from "./fp8/conversion.js";
import { fp8StateOf } from "./fp8/layer-state.js";
import { toggleFp8, namedFp8Layers, type LinearLayer, type Model } from "./fp8/layers.js";
import { FP8_ROLES, recipeSchema, type Fp8Recipe, type Fp8Role } from "./fp8/recipe.js";
import { DEFAULT_RECIPE, enterRegion, PendingUpdates } from "./fp8/region.js";
import { inferenceHook, inferenceOptions, type Inference } from "./inference.js";
import { lossScaleOptions, LossScaler } from "./loss-scaler.js";
import { chooseOpLists, opListOptions, targetsOf } from "./op-lists.js";

export const PRECISIONS = ["32-true", "bf16-mixed", "16-mixed", "fp8"] as const;
export type Precision = (typeof PRECISIONS)[number];

const SHORT_NAMES = new Map<string, Precision>([
  ["32", "32-true"],
  ["bf16", "bf16-mixed"],
  ["16", "16-mixed"],
]);

function fullName(value: Precision | "32" | "bf16" | "16" | 32 | 16): unknown {
  const name = typeof value === "string" || typeof value === "number" ? String(value).toLowerCase() : undefined;
  return name === undefined ? value : (SHORT_NAMES.get(name) ?? name);
}

export const precisionSchema = z.preprocess(fullName, z.enum(PRECISIONS));

const fp8Options = {
  recipe: recipeSchema.optional().describe("How FP8 scales are chosen. The default is DelayedScaling."),
  ...conversionOptions,
};
const convertModulesOptions = z.strictObject({ inference: z.literal(false).optional(), ...fp8Options });
type ConvertModulesOptions = z.input<typeof convertModulesOptions> | z.input<typeof inferenceOptions>;

const STATE_VERSION = 1;

/** Runs each step of a Trainer in one precision, and keeps the state that this needs. */
export class PrecisionPlugin implements Stateful {
  static readonly options = z.strictObject({
    precision: precisionSchema.default("32-true").describe("The precision of each step."),
    ...opListOptions,
    ...fp8Options,
    lossScale: lossScaleOptions.optional().describe("Dynamic loss scaling, for 16-mixed."),
  });

  readonly precision: Precision;
  /** Which layers run in FP8, and why the others do not. */
  conversion?: ConversionReport;
  /** @internal Set on several ranks, which must agree on FP8 scales and on the loss scale. */
  gatherFromRanks?: GatherFromRanks;
  protected device: DeviceProfile = CPU_PROFILE;
  private readonly options: z.output<typeof PrecisionPlugin.options>;
  private readonly lossScaler?: LossScaler;
  private readonly pending = new PendingUpdates();
  private recipe?: Fp8Recipe;
  private model?: Model;
  private inference?: Inference;
  private runDevice?: string;
  private changedLayers: LinearLayer[] = [];
  private settledLayers = new WeakMap<object, string | undefined>();

  constructor(options?: z.input<typeof PrecisionPlugin.options>) {
    this.options = parseOptions(new.target.name, PrecisionPlugin.options, options);
    const { precision, recipe, lossScale } = this.options;
    this.precision = precision;
    this.recipe = recipe;
    for (const [name, value] of Object.entries(this.options)) {
      if (value !== undefined && name in fp8Options) this.require("fp8", name);
    }
    if (lossScale) this.require("16-mixed", "lossScale");
    if (precision === "16-mixed") this.lossScaler = new LossScaler(lossScale ?? lossScaleOptions.parse({}));
  }

  private require(precision: Precision, feature: string): void {
    if (this.precision === precision) return;
    throw new UsageError(
      `${this.constructor.name}: ${feature} needs the precision "${precision}", but it is "${this.precision}".`,
    );
  }

  get scalesLoss(): boolean {
    return this.lossScaler !== undefined;
  }

  /** 1 unless the precision is 16-mixed. */
  get lossScale(): number {
    return this.lossScaler?.scale ?? 1;
  }

  /** Optimizer steps that were skipped because a gradient overflowed. */
  get skippedSteps(): number {
    return this.lossScaler?.skippedSteps ?? 0;
  }

  /**
   * Makes the model's linear and dense layers run in FP8, in place, and returns it. See `conversion` for a report.
   * With `inference`, it measures or quantizes the model instead, as `quant` says.
   */
  convertModules<M extends Model>(model: M, options?: ConvertModulesOptions): M {
    this.require("fp8", "convertModules");
    if (options?.inference) {
      const given = parseOptions("convertModules", inferenceOptions, options);
      this.restoreModules();
      this.inference = inferenceHook.convert?.(model, { device: this.runDevice, ...given });
      return model;
    }
    if (options && "quant" in options) throw new UsageError("convertModules: quant needs inference: true.");
    this.inference = undefined;
    const { recipe, ...choices } = parseOptions("convertModules", convertModulesOptions, options);
    this.recipe = recipe ?? this.recipe;
    this.restoreModules();
    this.convert(model, choices);
    return model;
  }

  private convert(model: Model, choices = {}): ConversionReport {
    const { report, changed } = convertLayers(model, { ...this.options, ...choices }, this.settledLayers);
    this.changedLayers.push(...changed);
    this.model = model;
    return (this.conversion = report);
  }

  /** Undoes this plugin's conversions. The weights stay as they are now. */
  restoreModules(): void {
    this.changedLayers.splice(0).forEach(toggleFp8);
    this.settledLayers = new WeakMap();
    this.conversion = undefined;
  }

  /** Called before each run. Returns notices for the user. */
  setup(model: Module, device: DeviceProfile): string[] {
    this.model = model;
    this.device = device;
    this.runDevice = device.name;
    // A bad list is reported now rather than in the first step.
    Object.values(chooseOpLists(device, this.options)).forEach(targetsOf);
    if (this.inference) return [this.inference.setup(device)];
    return this.precision === "fp8" ? [describeConversion(this.convert(model))] : [];
  }

  /** Called after each run that did not fail. This is when measurements are saved. */
  async finishRun(): Promise<void> {
    await this.inference?.finish();
  }

  forward<Result>(step: () => Result): Result {
    const { precision, device, recipe } = this;
    const { lowerList, fp32List } = this.options;
    const dtype = precision === "16-mixed" ? "float16" : "bfloat16";
    const inRegion = () => enterRegion({ enabled: precision === "fp8", recipe, device }, step, this.pending);
    return enterAutocast({ enabled: precision !== "32-true", dtype, device, lowerList, fp32List }, inRegion);
  }

  /** The loss and its unscaled gradients, one for each variable that it depends on. */
  gradients(loss: () => tf.Scalar, variables: tf.Variable[]): { value: tf.Scalar; grads: (tf.Tensor | undefined)[] } {
    const scale = this.lossScale;
    const seed = scale === 1 ? undefined : tf.scalar(scale);
    try {
      const { value, grads } = differentiate(() => this.forward(loss), variables, seed, true);
      if (!seed) return { value: value as tf.Scalar, grads };
      const unscale = (grad: tf.Tensor) => precisionPolicy.with(null, () => tf.div(grad, seed));
      const unscaled = grads.map((grad) => grad && unscale(grad));
      for (const grad of grads) grad?.dispose();
      return { value: value as tf.Scalar, grads: unscaled };
    } finally {
      seed?.dispose();
    }
  }

  /** Ends an optimizer step's micro-batches: updates the scales, and says whether the gradients are fit to apply. */
  shouldStep(grads: tf.Tensor[]): boolean {
    const { gatherFromRanks: gather, pending, device, recipe = DEFAULT_RECIPE } = this;
    if (gather) reduceAmaxes(this.fp8Layers(), { pending, recipe, device }, gather);
    pending.flush();
    if (!this.lossScaler) return true;
    const isFiniteHere = Number.isFinite(sumOfSquares(grads));
    const isFinite = gather ? gather(isFiniteHere).every(Boolean) : isFiniteHere;
    this.lossScaler.update(isFinite);
    return isFinite;
  }

  private fp8Layers(): [string, object][] {
    return this.model ? namedFp8Layers(this.model) : [];
  }

  stateDict(): State {
    return {
      version: STATE_VERSION,
      precision: this.precision,
      lossScaler: this.lossScaler?.stateDict() ?? null,
      fp8: Object.fromEntries(this.fp8Layers().map(([name, layer]) => [name, fp8StateOf(layer).stateDict()])),
      // Between two micro-batches, amaxes have been recorded but the scales have not followed yet.
      awaitingUpdate: Object.fromEntries(
        this.fp8Layers().map(([name, layer]) => [name, this.rolesAwaitingUpdate(layer)]),
      ),
    };
  }

  private rolesAwaitingUpdate(layer: object): Fp8Role[] {
    const { scalers } = fp8StateOf(layer);
    return FP8_ROLES.filter((role) => scalers && this.pending.scalers.has(scalers[role]));
  }

  /** State from a run in another precision is welcome: what it lacks starts afresh. */
  loadStateDict(state: State): void {
    if (typeof state.version === "number" && state.version > STATE_VERSION) {
      throw new UsageError(`The saved precision state has version ${state.version}. Upgrade Trencadis to read it.`);
    }
    if (state.lossScaler) this.lossScaler?.loadStateDict(state.lossScaler as State);
    const saved = (state.fp8 ?? {}) as Record<string, State>;
    this.pending.scalers.clear();
    const awaiting = (state.awaitingUpdate ?? {}) as Record<string, Fp8Role[]>;
    for (const [name, layer] of this.fp8Layers()) {
      fp8StateOf(layer).loadStateDict(saved[name] ?? {});
      for (const role of awaiting[name] ?? []) {
        this.pending.scalers.add(fp8StateOf(layer).scalersFor(this.recipe ?? DEFAULT_RECIPE, this.device)[role]);
      }
    }
  }
}

/** Lightning's name for the plugin. Until a Trainer gives it an accelerator, it has Gaudi2's numerics. */
export class HPUPrecisionPlugin extends PrecisionPlugin {
  protected override device = gaudiProfile("gaudi2");
}
