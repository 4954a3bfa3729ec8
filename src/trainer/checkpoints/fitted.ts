/** What a model and its data module learned from the training data, such as classes, columns and statistics. */
import { z } from "zod";
import type { DataModule } from "../../data/index.js";
import type { Module } from "../../nn/index.js";
import type { State } from "../../support/state.js";
import { type SettingsByOwner, settingsOf, stateSchema, toPlain } from "./settings.js";

/** What a model's results depend on in the data module that it was trained with. */
export const dataRecordSchema = z.object({
  kind: z.string(),
  settings: stateSchema.nullable(),
  fitted: stateSchema.nullable(),
});
export type DataRecord = z.output<typeof dataRecordSchema>;

/** The class that introduced these methods, so that a subclass reads the state of its parent. */
export function kindOf(datamodule: DataModule): string {
  let kind = datamodule.constructor.name;
  for (let type = datamodule; type; type = Object.getPrototypeOf(type) as DataModule) {
    if (Object.hasOwn(type, "fittedState") || Object.hasOwn(type, "savedSettings")) kind = type.constructor.name;
  }
  return kind;
}

function fittedStateOf(owner: Module | DataModule): State | null {
  return toPlain(owner.fittedState?.(), `${owner.constructor.name}.fittedState()`) as State | null;
}

export function recordData(datamodule: DataModule | undefined): DataRecord | undefined {
  if (!datamodule?.fittedState && !datamodule?.savedSettings) return undefined;
  const settings = settingsOf(datamodule, "savedSettings") ?? null;
  return { kind: kindOf(datamodule), settings, fitted: fittedStateOf(datamodule) };
}

export function fittedStatesOf(module: Module): SettingsByOwner {
  const states = module.namedModules().map(([path, part]) => [path, fittedStateOf(part)]);
  return Object.fromEntries(states.filter(([, state]) => state));
}

/** The data that each model's weights were trained with. It outlives the Trainer, as the weights do. */
export const trainedWith = new WeakMap<Module, DataRecord | undefined>();
