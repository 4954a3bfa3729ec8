import type { Preset } from "../strategies/strategy.js";
import { UsageError } from "../support/errors.js";
import type { DataSource } from "./data-source.js";
import { trainerOptions, type TrainerSettings } from "./options.js";

export function presetConflict({ source }: Preset, option: string, given: unknown, preset: unknown): UsageError {
  return new UsageError(`${option} is ${given}, but ${source} makes it ${preset}. Set it in one place.`);
}

/** Takes the settings that a strategy's own configuration fixes. */
export function applyPreset(settings: TrainerSettings, preset: Preset | undefined): TrainerSettings {
  if (!preset) return settings;
  const merged = { ...settings };
  for (const option of ["accumulateGradBatches", "gradientClipVal"] as const) {
    const [given, wanted] = [settings[option], preset[option]];
    if (wanted === undefined) continue;
    const isDefault = given === trainerOptions.shape[option].parse(undefined);
    if (!isDefault && given !== wanted) throw presetConflict(preset, option, given, wanted);
    merged[option] = wanted;
  }
  if (preset.gradientClipVal && settings.gradientClipAlgorithm !== "norm")
    throw presetConflict(preset, "gradientClipAlgorithm", settings.gradientClipAlgorithm, "norm");
  return merged;
}

export function checkPresetBatchSize(source: DataSource | undefined, preset: Preset | undefined): void {
  const { batchSize } = (source ?? {}) as { batchSize?: unknown };
  if (preset?.batchSize === undefined || typeof batchSize !== "number" || batchSize === preset.batchSize) return;
  throw presetConflict(preset, "The data's batchSize", batchSize, preset.batchSize);
}
