import { z } from "zod";
import type { Fp8Storage } from "../../backend/formats.js";
import { UsageError } from "../../support/errors.js";
import { parseOptions } from "../../support/options.js";
import type { State } from "../../support/state.js";
import type { DeviceProfile } from "../devices.js";
import {
  describeSettings,
  FORMAT_HELP,
  formatSchema,
  fp8Max,
  powerOfTwoBelow,
  stochasticRoundingSchema,
  storageFor,
  type Fp8Cast,
  type Fp8Recipe,
  type Fp8Role,
  type Fp8Scaler,
} from "./recipe.js";

const FLOAT32_MAX = 3.4028234663852886e38;
const FLOAT32_MIN_NORMAL = 2 ** -126;

type AmaxFunction = (history: Float32Array) => number;
type ScaleFunction = (amax: number, previousScale: number, fp8Max: number, recipe: DelayedScaling) => number;

const functionSchema = <Fn>() => z.custom<Fn>((value) => typeof value === "function", "expected a function");

/** Scales each tensor by the amaxes of earlier steps. The defaults are those of Transformer Engine 2.20. */
export class DelayedScaling implements Fp8Recipe {
  static readonly options = z.strictObject({
    margin: z.number().min(-64).max(64).default(0).describe("Headroom: the scale is divided by 2 to this power."),
    interval: z.int().positive().default(1).describe("Steps between two changes of the scale."),
    fp8Format: formatSchema.default("HYBRID").describe(FORMAT_HELP),
    amaxHistoryLen: z.int().positive().max(65536).default(1024).describe("Steps whose amax is remembered."),
    amaxComputeAlgo: z
      .union([z.enum(["max", "most_recent"]), functionSchema<AmaxFunction>()])
      .default("max")
      .describe("The amax that sets the scale. A function gets the history: this step first, then oldest to newest."),
    scalingFactorComputeAlgo: functionSchema<ScaleFunction>()
      .optional()
      .describe("A function of (amax, previous scale, the format's maximum, recipe) that gives the scale."),
    powerOfTwo: z.boolean().optional().describe("Round scales down to powers of two. The default is on under hpu."),
    stochasticRounding: stochasticRoundingSchema,
    reduceAmax: z.boolean().default(true).describe("On several ranks, use the largest amax that any of them saw."),
  });

  readonly options: z.output<typeof DelayedScaling.options>;

  constructor(options?: z.input<typeof DelayedScaling.options>) {
    this.options = parseOptions("DelayedScaling", DelayedScaling.options, options);
  }

  createScaler(role: Fp8Role, device: DeviceProfile): Fp8Scaler {
    return new DelayedScaler(this, role, device);
  }

  settings(): State {
    return describeSettings({ ...this.options, reduceAmax: undefined });
  }
}

class DelayedScaler implements Fp8Scaler {
  private readonly storage: Fp8Storage;
  private readonly history: Float32Array;
  private scale = 1;
  private steps = 0;

  constructor(
    private readonly recipe: DelayedScaling,
    private readonly role: Fp8Role,
    private readonly device: DeviceProfile,
  ) {
    this.storage = storageFor(recipe.options.fp8Format, role);
    this.history = new Float32Array(recipe.options.amaxHistoryLen);
  }

  plan(): Fp8Cast {
    const stochasticRounding = this.recipe.options.stochasticRounding && this.role === "gradOutput";
    return { storage: this.storage, scale: this.scale, stochasticRounding };
  }

  record(amax: number): void {
    this.history[0] = Math.max(this.history[0], amax);
  }

  amaxToReduce(): number | undefined {
    return this.recipe.options.reduceAmax ? this.history[0] : undefined;
  }

  update(): void {
    const { history } = this;
    const isUsable = Number.isFinite(history[0]);
    if (++this.steps % this.recipe.options.interval === 0 && isUsable) this.rescale(this.chooseAmax());
    // An infinity would hold the scale still for as long as it stayed in the history.
    const newest = isUsable ? history[0] : 0;
    history.copyWithin(0, 1);
    history[history.length - 1] = newest;
    history[0] = 0;
  }

  private chooseAmax(): number {
    const algorithm = this.recipe.options.amaxComputeAlgo;
    if (typeof algorithm === "function") return algorithm(this.history.slice());
    let amax = this.history[0];
    if (algorithm === "max") for (let i = 1; i < this.history.length; i++) amax = Math.max(amax, this.history[i]);
    return amax;
  }

  private rescale(amax: number): void {
    if (typeof amax !== "number") throw new UsageError(`amaxComputeAlgo must return a number, not ${typeof amax}.`);
    if (!(amax > 0 && Number.isFinite(amax))) return;
    const { margin, scalingFactorComputeAlgo: custom, powerOfTwo = this.device.powerOfTwoScales } = this.recipe.options;
    const max = fp8Max(this.storage, this.device);
    const wanted = custom ? custom(amax, this.scale, max, this.recipe) : Math.fround(max / amax) / 2 ** margin;
    if (!(wanted > 0)) throw new UsageError(`scalingFactorComputeAlgo must return a positive number, not ${wanted}.`);
    const scale = Math.fround(Math.max(Math.min(wanted, FLOAT32_MAX), FLOAT32_MIN_NORMAL));
    // A custom scale is used as it is, unless rounding was asked for by name.
    const isRounded = custom ? this.recipe.options.powerOfTwo : powerOfTwo;
    this.scale = isRounded ? powerOfTwoBelow(scale) : scale;
  }

  stateDict(): State {
    return { scale: this.scale, steps: this.steps, history: this.history.slice() };
  }

  loadStateDict(state: State): void {
    this.scale = state.scale as number;
    this.steps = state.steps as number;
    this.history.set(state.history as Float32Array);
  }
}
