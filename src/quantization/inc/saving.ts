import { hasChange } from "../../nn/changes.js";
import { Conv2d, type Module } from "../../nn/index.js";
import { listNames } from "../../nn/names.js";
import { warnOnce } from "../../support/errors.js";
import { measuringRuns } from "./flow.js";

/** `convert` gives these modules a new forward pass, which no file of weights holds. */
export function warnOfUnsavedPatches(model: Module, folder: string): void {
  if (measuringRuns.has(model)) return;
  const patched = model.namedModules().filter(([, module]) => hasChange(module, "calibration"));
  if (patched.length === 0) return;
  const names = patched.map(([name]) => name);
  const isWeightless = patched.every(([, module]) => module.parameters().length === 0);
  const kinds = patched.some(([, module]) => module instanceof Conv2d) ? "inputs of convolutions" : "casts";
  warnOnce(
    `savePretrained: ${folder} does not keep the FP8 ${isWeightless ? "key-value caches and attention" : kinds} ` +
      `(${listNames(names, 3)}). They will load unquantized, so outputs will differ from this model's. To get this ` +
      "model again, keep the original folder and its measurements, and call convert after loading.",
  );
}
