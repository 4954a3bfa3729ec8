import * as tf from "@tensorflow/tfjs";
import { z } from "zod";
import { differentiate, type GradientSink } from "../backend/backward.js";
import { isRecordingGradients } from "../backend/engine-hook.js";
import { sumOfSquares } from "../backend/index.js";
import { precisionPolicy } from "../backend/kernel-precision.js";
import { hasChange } from "../nn/changes.js";
import type { Module } from "../nn/index.js";
import { namedParts, type Model } from "../nn/parts.js";
import { enterAutocast } from "../precision/autocast.js";
import { CPU_PROFILE, deviceNames, deviceSchema, gaudiProfile, type DeviceProfile } from "../precision/devices.js";
import { type GatherFromRanks, reduceAmaxes } from "../precision/fp8/amax-reduction.js";
import { Conversion, conversionOptions, describeConversion } from "../precision/fp8/conversion.js";
import type { ConversionOptions, ConversionReport, Decisions } from "../precision/fp8/conversion.js";
import { fp8StateOf } from "../precision/fp8/layer-state.js";
import { namedFp8Layers } from "../precision/fp8/layers.js";
import { FP8_ROLES, recipeSchema, type Fp8Recipe, type Fp8Role, type LinearRecipe } from "../precision/fp8/recipe.js";
import { DEFAULT_RECIPE, enterRegion, PendingUpdates } from "../precision/fp8/region.js";
import { Int8MixedPrecision } from "../precision/int8/recipe.js";
import { lossScaleOptions, LossScaler } from "../precision/loss-scaler.js";
import { chooseOpLists, opListOptions, targetsOf } from "../precision/op-lists.js";
import { EIGHT_BIT_FORMATS, precisionSchema, type Precision } from "../precision/precisions.js";
import { convertForInference, inferenceOptions, type Inference } from "../quantization/inc/trainer-flow.js";
import { UsageError, warnOnce } from "../support/errors.js";
import { parseOptions } from "../support/options.js";
import type { State, Stateful } from "../support/state.js";

const fp8Options = {
  recipe: recipeSchema
    .optional()
    .describe("How FP8 scales are chosen (DelayedScaling by default), or an Int8MixedPrecision."),
  ...conversionOptions,
};
const convertModulesOptions = z.strictObject({ inference: z.literal(false).optional(), ...fp8Options });
type ConvertModulesOptions = z.input<typeof convertModulesOptions> | z.input<typeof inferenceOptions>;

const STATE_VERSION = 1;
const NO_GAUDI_FORMAT =
  "int8-mixed is not a Gaudi format. It speeds up this CPU, and says nothing about FP8 on a card.";

/** Runs each step of a Trainer in one precision, and keeps the state that this needs. */
export class PrecisionPlugin implements Stateful {
  static readonly options = z.strictObject({
    precision: precisionSchema.default("32-true").describe("The precision of each step."),
    device: deviceNames.optional().describe("Whose numerics apply. A Trainer's accelerator has to agree."),
    ...opListOptions,
    ...fp8Options,
    lossScale: lossScaleOptions.optional().describe("Dynamic loss scaling, for 16-mixed."),
  });

  protected static defaultDevice: DeviceProfile = CPU_PROFILE;

  readonly precision: Precision;
  /** Which layers run in FP8 or int8, and why the others do not. */
  conversion?: ConversionReport;
  /** @internal Set on several ranks, which must agree on FP8 scales and on the loss scale. */
  gatherFromRanks?: GatherFromRanks;
  private device: DeviceProfile;
  private readonly options: z.output<typeof PrecisionPlugin.options>;
  private readonly lossScaler?: LossScaler;
  private readonly pending = new PendingUpdates();
  private recipe?: LinearRecipe;
  private model?: Model;
  private inference?: Inference;
  private runDevice?: string;
  /** One for each model or part of one that was converted, the latest last. */
  private conversions: Conversion[] = [];
  private readonly decisions: Decisions = new WeakMap();

  constructor(options?: z.input<typeof PrecisionPlugin.options>) {
    this.options = parseOptions(new.target.name, PrecisionPlugin.options, options);
    const { precision, recipe, lossScale, device } = this.options;
    this.device = device ? deviceSchema.parse(device) : new.target.defaultDevice;
    this.runDevice = device && this.device.name;
    this.precision = precision;
    for (const [name, value] of Object.entries(this.options)) {
      if (value !== undefined && name in fp8Options) this.requireEightBits(name);
    }
    this.useRecipe(recipe ?? (precision === "int8-mixed" ? new Int8MixedPrecision() : undefined));
    if (lossScale) this.require("16-mixed", "lossScale");
    if (precision === "16-mixed") this.lossScaler = new LossScaler(lossScale ?? lossScaleOptions.parse({}));
  }

  private require(precision: Precision, feature: string): void {
    if (this.precision === precision) return;
    throw new UsageError(
      `${this.constructor.name}: ${feature} needs the precision "${precision}", but it is "${this.precision}".`,
    );
  }

  private requireEightBits(feature: string): void {
    if (!EIGHT_BIT_FORMATS[this.precision]) this.require("fp8", feature);
  }

  private useRecipe(recipe: LinearRecipe | undefined): void {
    if (!recipe) return;
    this.require(recipe instanceof Int8MixedPrecision ? "int8-mixed" : "fp8", `the recipe ${recipe.constructor.name}`);
    this.recipe = recipe;
  }

  /** Int8 keeps no scales between steps, so it has none to share or save. */
  private get fp8Recipe(): Fp8Recipe | undefined {
    return this.recipe instanceof Int8MixedPrecision ? undefined : (this.recipe ?? DEFAULT_RECIPE);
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
   * Makes the model's linear and dense layers run in FP8 or int8, in place, and returns it. See `conversion` for a report.
   * With `inference`, it measures or quantizes the model instead, as `quant` says.
   */
  convertModules<M extends Model>(model: M, options?: ConvertModulesOptions): M {
    this.requireEightBits("convertModules");
    if (options?.inference) {
      this.require("fp8", "convertModules with inference");
      const given = parseOptions("convertModules", inferenceOptions, options);
      const idle = Object.keys(fp8Options).filter((name) => Reflect.get(this.options, name) !== undefined);
      if (idle.length > 0) warnOnce(`convertModules: FP8 inference follows its config, and not the plugin's ${idle}.`);
      this.restoreModules();
      this.inference = convertForInference(model, { device: this.runDevice, ...given });
      return model;
    }
    if (options && "quant" in options) throw new UsageError("convertModules: quant needs inference: true.");
    const { recipe, ...choices } = parseOptions("convertModules", convertModulesOptions, options);
    this.useRecipe(recipe);
    this.restoreModules();
    this.inference = undefined;
    this.convert(model, choices);
    return model;
  }

  /** Without `choices`, nobody asked for it but a Trainer. */
  private convert(model: Model, choices?: ConversionOptions): ConversionReport {
    const conversion =
      this.conversions.find((earlier) => earlier.model === model) ??
      new Conversion(
        model,
        { ...this.options, ...choices },
        this.decisions,
        !choices,
        EIGHT_BIT_FORMATS[this.precision] as string,
      );
    this.conversion = conversion.apply();
    this.conversions = [...this.conversions.filter((other) => other !== conversion), conversion];
    this.model = model;
    return this.conversion;
  }

  private settleHeads(): void {
    const corrected = this.conversions.filter((conversion) => conversion.settleHead());
    if (corrected.length > 0) this.conversion = this.conversions.at(-1)?.apply();
  }

  /** Undoes this plugin's conversions, and ends its measuring. The weights stay as they are now. */
  restoreModules(): void {
    for (const conversion of this.conversions.splice(0)) conversion.undo();
    this.conversion = undefined;
    if (!this.inference?.undo) return;
    this.inference.undo();
    this.inference = undefined;
  }

  private checkFits(model: Module, device: DeviceProfile): void {
    const asked = this.options.device;
    if (asked && asked !== device.name && (asked !== "hpu" || device === CPU_PROFILE)) {
      throw new UsageError(
        `${this.constructor.name} has device "${asked}", but the accelerator is ${device.name}. Change one of them.`,
      );
    }
    if (!this.inference && !process.env.QUANT_CONFIG) return;
    const parts = new Set(namedParts(model).map(([, part]) => part));
    if (this.inference && !namedParts(this.inference.model).some(([, part]) => parts.has(part))) {
      throw new UsageError(
        "The plugin was set up for FP8 inference of another model. Call convertModules on this one.",
      );
    }
    if (this.inference || [...parts].some((part) => hasChange(part, "calibration") || hasChange(part, "quantized")))
      return;
    warnOnce(
      "QUANT_CONFIG is set, but this run neither measures nor quantizes. It applies to the commands that take --quant, " +
        "to prepModel, and to convertModules(model, { inference: true }).",
    );
  }

  /** Called before each run. Returns notices for the user. */
  setup(model: Module, device: DeviceProfile): string[] {
    this.checkFits(model, device);
    this.model = model;
    this.device = device;
    this.runDevice = device.name;
    // A bad list is reported now rather than in the first step.
    Object.values(chooseOpLists(device, this.options)).forEach(targetsOf);
    if (this.inference) return [this.inference.setup(device)];
    const format = EIGHT_BIT_FORMATS[this.precision];
    if (!format) return [];
    const notice = describeConversion(this.convert(model), format);
    return this.precision === "int8-mixed" && device !== CPU_PROFILE ? [notice, NO_GAUDI_FORMAT] : [notice];
  }

  /** Called after each run that did not fail. This is when measurements are saved. */
  async finishRun(): Promise<void> {
    await this.inference?.finish?.();
  }

  forward<Result>(step: () => Result): Result {
    const { precision, device, recipe } = this;
    const { lowerList, fp32List } = this.options;
    const dtype = precision === "16-mixed" ? "float16" : "bfloat16";
    this.settleHeads();
    const watched = this.conversions.reduce((inner, conversion) => () => conversion.watching(inner), step);
    const inRegion = () =>
      enterRegion({ enabled: precision in EIGHT_BIT_FORMATS, recipe, device }, watched, this.pending);
    const result = enterAutocast({ enabled: precision !== "32-true", dtype, device, lowerList, fp32List }, inRegion);
    if (!isRecordingGradients()) this.settleHeads();
    return result;
  }

  /** The loss and its unscaled gradients, one for each variable that it depends on. */
  gradients(
    loss: () => tf.Scalar,
    variables: tf.Variable[],
    /** @internal */ sink?: GradientSink,
  ): { value: tf.Scalar; grads: (tf.Tensor | undefined)[] } {
    const scale = this.lossScale;
    const seed = scale === 1 ? undefined : tf.scalar(scale);
    // A subclass may work on this rank's own gradients, or take them twice.
    const ownSink = this.gradients === PrecisionPlugin.prototype.gradients ? sink : undefined;
    try {
      const { value, grads } = differentiate(() => this.forward(loss), variables, seed, true, ownSink);
      this.settleHeads();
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
    const { gatherFromRanks: gather, pending, device, fp8Recipe: recipe } = this;
    if (gather && recipe) reduceAmaxes(this.fp8Layers(), { pending, recipe, device }, gather);
    pending.flush();
    if (!this.lossScaler) return true;
    const isFiniteHere = Number.isFinite(sumOfSquares(grads));
    const isFinite = gather ? gather(isFiniteHere).every(Boolean) : isFiniteHere;
    this.lossScaler.update(isFinite);
    return isFinite;
  }

  private fp8Layers(): [string, object][] {
    return this.model && this.fp8Recipe ? namedFp8Layers(this.model) : [];
  }

  stateDict(): State {
    return {
      version: STATE_VERSION,
      precision: this.precision,
      lossScaler: this.lossScaler?.stateDict() ?? null,
      lastToRun: this.conversions.map(({ lastToRun }) => lastToRun ?? null),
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
    const lastToRun = (state.lastToRun ?? []) as (string | null)[];
    this.conversions.forEach((conversion, index) => (conversion.lastToRun ??= lastToRun[index] ?? undefined));
    this.settleHeads();
    const saved = (state.fp8 ?? {}) as Record<string, State>;
    this.pending.scalers.clear();
    const awaiting = (state.awaitingUpdate ?? {}) as Record<string, Fp8Role[]>;
    for (const [name, layer] of this.fp8Layers()) {
      fp8StateOf(layer).loadStateDict(saved[name] ?? {});
      for (const role of awaiting[name] ?? []) {
        this.pending.scalers.add(fp8StateOf(layer).scalersFor(this.fp8Recipe ?? DEFAULT_RECIPE, this.device)[role]);
      }
    }
  }
}

/** Lightning's name for the plugin. Until a Trainer gives it an accelerator, it has Gaudi2's numerics. */
export class HPUPrecisionPlugin extends PrecisionPlugin {
  protected static override defaultDevice = gaudiProfile("gaudi2");
}
