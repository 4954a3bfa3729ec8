import { KVCache, ScaledDotProductAttention, type Module } from "../../nn/index.js";
import { listNames } from "../../nn/names.js";
import { warnOnce } from "../../support/errors.js";
import { measuringRuns } from "./flow.js";

/** `convert` gives these modules a new forward pass, which no file of weights holds. */
export function warnOfUnsavedPatches(model: Module, folder: string): void {
  if (measuringRuns.has(model)) return;
  const names = model
    .namedModules()
    .filter(([, module]) => module instanceof KVCache || module instanceof ScaledDotProductAttention)
    .flatMap(([name, module]) => (Object.hasOwn(module, "forward") ? [name] : []));
  if (names.length === 0) return;
  warnOnce(
    `savePretrained: ${folder} does not keep the FP8 key-value caches and attention (${listNames(names, 3)}). ` +
      "They will load unquantized, so outputs will differ from this model's. To get this model again, keep the " +
      "original folder and its measurements, and call convert after loading.",
  );
}
