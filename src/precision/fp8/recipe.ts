/** The interface behind every FP8 training recipe. A cast is `fp8(x · scale)`. */
import { z } from "zod";
import { FP8_MAX, type Fp8Storage } from "../../backend/formats.js";
import type { Block } from "../../backend/fused/quantize.js";
import type { State, Stateful } from "../../support/state.js";
import type { DeviceProfile } from "../devices.js";
import { Int8MixedPrecision } from "../int8/recipe.js";

export const FP8_ROLES = ["input", "weight", "gradOutput"] as const;
/** The three tensors that a linear layer casts. */
export type Fp8Role = (typeof FP8_ROLES)[number];

/** A matrix that is about to be cast for a product. */
export interface Fp8Operand {
  shape: readonly [rows: number, columns: number];
  /** The axis that the product sums over. */
  summedAxis: 0 | 1;
  /** The largest magnitude of each block, row by row. The default block is the whole matrix. */
  amax(block?: Block): Float32Array;
}

export interface Fp8Cast {
  storage: Fp8Storage;
  /** One for the matrix, or one for each `block`, row by row. */
  scale: number | Float32Array;
  block?: Block;
  stochasticRounding?: boolean;
}

/** Chooses the casts of one tensor of one layer. Whatever state it has goes into checkpoints. */
export interface Fp8Scaler extends Partial<Stateful> {
  plan(operand: Fp8Operand): Fp8Cast;
  /** The amax of a tensor that was cast while training. */
  record?(amax: number): void;
  /** This step's amax, if it is to be replaced by the largest on any rank before the update. */
  amaxToReduce?(): number | undefined;
  /** Ends a step in which `record` was called. */
  update?(): void;
}

export interface Fp8Recipe {
  createScaler(role: Fp8Role, device: DeviceProfile): Fp8Scaler;
  /** Recipes of one class with equal settings share their layers' state, in a run and across checkpoints. */
  settings?(): State;
}

/** What a converted layer does in its region. */
export type LinearRecipe = Fp8Recipe | Int8MixedPrecision;

export const recipeSchema = z.custom<LinearRecipe>(
  (value) => value instanceof Int8MixedPrecision || typeof (value as Fp8Recipe | null)?.createScaler === "function",
  "expected an FP8 recipe: DelayedScaling, CurrentScaling, MXFP8BlockScaling, or an object with createScaler(); or Int8MixedPrecision",
);

export function fp8Max(storage: Fp8Storage, device: DeviceProfile): number {
  return storage === "float8_e4m3" ? device.e4m3Max : FP8_MAX[storage];
}

const upperCase = (value: unknown) => (typeof value === "string" ? value.toUpperCase() : value);

export const formatSchema = z.preprocess(upperCase, z.enum(["HYBRID", "E4M3", "E5M2"]));
export const FORMAT_HELP = "HYBRID is E4M3 for inputs and weights and E5M2 for gradients.";

export const stochasticRoundingSchema = z.boolean().default(false).describe("Round gradients stochastically.");

export function storageFor(format: z.output<typeof formatSchema>, role: Fp8Role): Fp8Storage {
  return format === "E5M2" || (format === "HYBRID" && role === "gradOutput") ? "float8_e5m2" : "float8_e4m3";
}

const asFloat = new Float32Array(1);
const asBits = new Uint32Array(asFloat.buffer);

/** The largest power of two that is not above a positive normal float32. */
export function powerOfTwoBelow(value: number): number {
  asFloat[0] = value;
  if (Number.isFinite(asFloat[0])) asBits[0] &= 0x7f800000;
  return asFloat[0];
}

/** A block of `length` values along the summed axis. */
export function blockAlong({ summedAxis }: Fp8Operand, length: number): Block {
  return summedAxis === 1 ? [1, length] : [length, 1];
}

/** Options as a checkpoint can hold them. */
export function describeSettings(options: object): State {
  const given = Object.entries(options).filter(([, value]) => value !== undefined);
  return Object.fromEntries(given.map(([key, value]) => [key, typeof value === "function" ? "function" : value]));
}
