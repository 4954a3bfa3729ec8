/** The settings of a model and its data, as a checkpoint stores and compares them. */
import * as tf from "@tensorflow/tfjs";
import { z } from "zod";
import { isRecord } from "../../io/json.js";
import type { Part } from "../../nn/changes.js";
import type { Module } from "../../nn/index.js";
import { joinPath } from "../../nn/names.js";
import { quantizedWeightOf } from "../../quantization/tensors/layers.js";
import { UsageError } from "../../support/errors.js";
import type { Described, State, StateValue } from "../../support/state.js";

export type SettingsKind = "savedSettings" | "trainingSettings";

/** Settings by the name of their owner: a path in the model, or a word such as "optimizer". */
export type SettingsByOwner = Record<string, State>;

export const stateSchema = z.custom<State>(isRecord);
export const byOwnerSchema = z.record(z.string(), stateSchema);

const MAX_DEPTH = 32;
const MAX_SHOWN = 80;

/** A copy that has no tensors, so that a file of weights alone holds no other tensor. */
export function toPlain(value: unknown, origin: string, depth = 0): StateValue {
  if (value === undefined || value === null) return null;
  if (["string", "number", "boolean"].includes(typeof value)) return value as StateValue;
  const inner = (item: unknown) => toPlain(item, origin, depth + 1);
  if (depth > MAX_DEPTH) throw new UsageError(`What ${origin} returns is nested more than ${MAX_DEPTH} deep.`);
  if (Array.isArray(value) || ArrayBuffer.isView(value)) return Array.from(value as unknown[], inner);
  if ([Object.prototype, null].includes(Object.getPrototypeOf(value))) {
    return Object.fromEntries(Object.entries(value).map(([key, item]) => [key, inner(item)]));
  }
  throw new UsageError(
    `${origin} returned a ${value.constructor.name}. Use numbers, strings, booleans, arrays and plain objects.`,
  );
}

export function settingsOf(owner: Described | undefined, kind: SettingsKind): State | undefined {
  return owner?.[kind] && (toPlain(owner[kind](), `${owner.constructor.name}.${kind}()`) as State);
}

const WITHOUT_BEARING = /^(name|trainable|dtype|batchInputShape|inputLength|implementation|unroll|seed)$|Initializer$/;
const FOR_TRAINING = /^(rate|dropout|recurrentDropout|noiseShape|stddev|momentum)$|(Regularizer|Constraint)$/;

/** Wrappers nest the configuration of the layer inside them. */
function siftConfig(config: unknown, kind: SettingsKind): State {
  const entries = Object.entries(Object(config) as State).flatMap(([key, value]): [string, StateValue][] => {
    if (WITHOUT_BEARING.test(key)) return [];
    if (FOR_TRAINING.test(key)) return kind === "trainingSettings" ? [[key, value]] : [];
    const isNested = [value].flat().some((item) => isRecord(item) && "className" in item) || key === "config";
    if (isNested) return [[key, siftConfig(value, kind)]];
    return kind === "savedSettings" ? [[key, value]] : [];
  });
  return Object.fromEntries(entries);
}

function stockSettings(layer: tf.layers.Layer, kind: SettingsKind): State | undefined {
  try {
    const { axis, ...config } = JSON.parse(JSON.stringify(layer.getConfig())) as State;
    // Building rewrites a layer normalization's axis, and its weights' shapes show it anyway.
    const kept = layer.getClassName() === "LayerNormalization" ? config : { ...config, axis };
    return toPlain(siftConfig({ className: layer.getClassName(), ...kept }, kind), "getConfig()") as State;
  } catch {
    return undefined; // A custom layer need not be serializable.
  }
}

function quantizationOf(part: Part): State | undefined {
  const weight = quantizedWeightOf(part);
  const scales = weight?.fields.scale && { hasSeveralScales: weight.fields.scale.size > 1 };
  return (
    weight && (toPlain({ type: weight.constructor.name, ...weight.attributes, ...scales }, "quantization") as State)
  );
}

/** The settings of a module, of each module inside it, and of its stock layers. */
export function modelSettings(module: Module, kind: SettingsKind): SettingsByOwner {
  const all = [
    ...module.namedModules().map(([path, part]) => [path, settingsOf(part, kind)] as const),
    ...(kind === "savedSettings" ? [...module.namedModules(), ...module.namedLayers()] : []).map(
      ([path, part]) => [joinPath(path, "quantization"), quantizationOf(part)] as const,
    ),
    ...module.namedLayers().map(([path, layer]) => [path, stockSettings(layer, kind)] as const),
  ];
  return Object.fromEntries(all.filter(([, state]) => state && Object.keys(state).length > 0)) as SettingsByOwner;
}

function show(value: StateValue): string {
  const text = value === null ? "not set" : typeof value === "number" ? String(value) : JSON.stringify(value);
  return text.length > MAX_SHOWN ? `${text.slice(0, MAX_SHOWN)}…` : text;
}

function differences(name: string, saved: StateValue = null, present: StateValue = null): string[] {
  if (isRecord(saved) && isRecord(present)) {
    const [before, now] = [saved, present].map((state) => new Map(Object.entries(state as State)));
    const keys = new Set([...before.keys(), ...now.keys()]);
    return [...keys].flatMap((key) => differences(joinPath(name, key), before.get(key), now.get(key)));
  }
  if (Array.isArray(saved) && Array.isArray(present) && saved.length === present.length) {
    const inner = saved.flatMap((item, index) => differences(joinPath(name, index), item, present[index]));
    if (inner.length === 0 || saved.some(isRecord) || JSON.stringify(saved).length > MAX_SHOWN) return inner;
  } else if (saved === present || Object.is(saved, present)) return [];
  return [`${name} was ${show(saved)} and is now ${show(present)}`];
}

/** One phrase for each setting that differs. An owner that only one side has is left to the check of the weights. */
export function describeChanges(saved: SettingsByOwner, present: SettingsByOwner): string[] {
  return Object.entries(present).flatMap(([owner, state]) =>
    Object.hasOwn(saved, owner) ? differences(owner, saved[owner], state) : [],
  );
}
