import { z } from "zod";
import { Scoped } from "../../backend/scoped.js";
import { UsageError, warnOnce } from "../../support/errors.js";
import { parseOptions } from "../../support/options.js";
import { autocastState } from "../autocast.js";
import { deviceSchema, type DeviceProfile } from "../devices.js";
import { runScope, scopeDecorator, type Enter, type ScopeDecorator } from "../scopes.js";
import { DelayedScaling } from "./delayed-scaling.js";
import { recipeSchema, type Fp8Recipe, type Fp8Scaler, type LinearRecipe } from "./recipe.js";

const regionOptions = z.strictObject({
  enabled: z.boolean().default(true),
  recipe: recipeSchema.optional(),
  /** Transformer Engine's name for `recipe`. */
  fp8Recipe: recipeSchema.optional(),
  device: deviceSchema.optional(),
});

/** What is left out comes from the scopes around this one; at the outermost, `DelayedScaling` on the CPU. */
export type Fp8AutocastOptions = z.input<typeof regionOptions>;

/** The scalers that have recorded an amax and await their update. */
export class PendingUpdates {
  readonly scalers = new Set<Fp8Scaler>();

  flush = (): void => {
    for (const scaler of this.scalers) scaler.update?.();
    this.scalers.clear();
  };
}

export interface Fp8Region<Recipe = Fp8Recipe> {
  enabled: boolean;
  recipe: Recipe;
  device: DeviceProfile;
  pending: PendingUpdates;
  /** A precision plugin flushes once an optimizer step, so that micro-batches share their scales. */
  isFlushedByOwner: boolean;
}

const region = new Scoped<Fp8Region<LinearRecipe> | null>(null);

export const DEFAULT_RECIPE: Fp8Recipe = new DelayedScaling();

/** How often a layer has asked for the region. */
let requests = 0;

export function activeRegion(): Fp8Region<LinearRecipe> | undefined {
  requests++;
  return region.value?.enabled && !autocastState.value.suspendsFp8 ? region.value : undefined;
}

export function enterRegion<Result>(options: z.output<typeof regionOptions>, fn: () => Result, owned?: PendingUpdates) {
  const outer = region.value;
  const entered: Fp8Region<LinearRecipe> = {
    enabled: options.enabled,
    recipe: options.recipe ?? outer?.recipe ?? DEFAULT_RECIPE,
    device: options.device ?? outer?.device ?? autocastState.value.device,
    pending: owned ?? outer?.pending ?? new PendingUpdates(),
    isFlushedByOwner: owned !== undefined || (outer?.isFlushedByOwner ?? false),
  };
  const run = () => autocastState.with({ ...autocastState.value, suspendsFp8: false }, fn);
  const result = region.with(entered, run);
  if (!outer && !owned) entered.pending.flush();
  return result;
}

/**
 * Runs `fn` with its `Fp8Linear` and converted layers in FP8. While gradients are being recorded, forward scales
 * update on leaving the outermost region and gradient scales after the backward pass. Without `fn`, returns a decorator.
 */
export function fp8Autocast<Result>(options: Fp8AutocastOptions, fn: () => Result): Result;
export function fp8Autocast(options?: Fp8AutocastOptions): ScopeDecorator;
export function fp8Autocast<Result>(options?: Fp8AutocastOptions, fn?: () => Result): Result | ScopeDecorator {
  const { fp8Recipe, recipe = fp8Recipe, ...rest } = parseOptions("fp8Autocast", regionOptions, options);
  if (fp8Recipe && fp8Recipe !== recipe) {
    throw new UsageError("fp8Autocast: fp8Recipe is another name for recipe. Keep one.");
  }
  const enter: Enter = (inner) => {
    const before = requests;
    const result = enterRegion({ ...rest, recipe }, inner);
    if (rest.enabled && requests === before) {
      warnOnce("fp8Autocast ran no FP8 layer. Use nn.Fp8Linear, or convert the model with a plugin's convertModules.");
    }
    return result;
  };
  return fn === undefined ? scopeDecorator("fp8Autocast", enter) : runScope("fp8Autocast", enter, fn);
}
