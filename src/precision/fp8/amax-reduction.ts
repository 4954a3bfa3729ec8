import { fp8StateOf } from "./layer-state.js";
import { FP8_ROLES } from "./recipe.js";
import type { Fp8Region } from "./region.js";

/** Gives every rank's value. All ranks call it together. */
export type GatherFromRanks = <T>(value: T) => T[];

/**
 * Gives each delayed scaler the largest amax that any rank saw in this step, in one exchange for all layers. A rank
 * that did not run a layer updates it too, so the scales stay equal everywhere.
 */
export function reduceAmaxes(
  layers: [name: string, layer: object][],
  { pending, recipe, device }: Pick<Fp8Region, "pending" | "recipe" | "device">,
  gather: GatherFromRanks,
): void {
  const amaxesOf = (layer: object) =>
    FP8_ROLES.map((role) => {
      const scaler = fp8StateOf(layer).scalers?.[role];
      return scaler && pending.scalers.has(scaler) ? scaler.amaxToReduce?.() : undefined;
    });
  const everyones = gather(new Map(layers.map(([name, layer]) => [name, amaxesOf(layer)])));
  for (const [name, layer] of layers) {
    FP8_ROLES.forEach((role, index) => {
      const amaxes = everyones.flatMap((amaxesByLayer) => amaxesByLayer.get(name)?.[index] ?? []);
      if (amaxes.length === 0) return;
      const state = fp8StateOf(layer);
      const scaler = (state.scalers ?? state.scalersFor(recipe, device))[role];
      scaler.record?.(Math.max(...amaxes));
      pending.scalers.add(scaler);
    });
  }
}
