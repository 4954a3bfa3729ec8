import { UsageError } from "../../support/errors.js";
import { LIMITS, readFlagValue, readRecipe } from "./read.js";
import { childOf, commandLine, findKey, joinKeys, mappingAt, mistake, type Mapping, type Setting } from "./setting.js";

/** A recipe file, or one dotted key with its value as typed. A key that ends in "+" appends to a list. */
export type RecipeSource = { path: string } | { key: string; value: string };

export const namesClass = (setting: Setting): boolean => childOf(setting, "class_path") !== undefined;

/** Spells out the short forms of a class: a bare name, and arguments written beside `class_path`. */
export function expandClass(setting: Setting, key: string): { classPath?: Setting; initArgs: Setting } {
  if (!(setting.value instanceof Map)) return { classPath: setting, initArgs: mappingAt(setting.origin) };
  const [classPath, given] = [childOf(setting, "class_path"), childOf(setting, "init_args")];
  const beside = mappingAt(
    setting.origin,
    [...setting.value].filter(([name]) => !findKey(["class_path", "init_args"], name)),
  );
  if (given === undefined || given.value === null) return { classPath, initArgs: beside };
  if (!(given.value instanceof Map)) throw mistake(given, joinKeys(key, "init_args"), "expected a mapping of options.");
  return { classPath, initArgs: { ...mergeMappings(given, beside, key), origin: given.origin } };
}

function mergeClasses(base: Setting, overlay: Setting, key: string): Setting {
  const [before, after] = [expandClass(base, key), expandClass(overlay, key)];
  const classPath = after.classPath ?? before.classPath!;
  const isLeftOver = classPath.value !== before.classPath!.value;
  const kept = [...(before.initArgs.value as Mapping)].map(([name, setting]): [string, Setting] => [
    name,
    isLeftOver ? { ...setting, isLeftOver } : setting,
  ]);
  return mappingAt(after.classPath ? overlay.origin : base.origin, [
    ["class_path", classPath],
    ["init_args", mergeMappings(mappingAt(before.initArgs.origin, kept), after.initArgs, key)],
  ]);
}

function append(list: Setting | undefined, added: Setting): Setting {
  const itemsOf = (setting?: Setting) =>
    setting === undefined || setting.value === null ? [] : Array.isArray(setting.value) ? setting.value : [setting];
  return { value: [...itemsOf(list), ...itemsOf(added)], origin: added.origin };
}

function mergeMappings(base: Setting, overlay: Setting, key: string): Setting {
  const merged = new Map(base.value as Mapping);
  for (const [spelling, setting] of overlay.value as Mapping) {
    const bare = spelling.replace(/\+$/, "");
    const name = findKey(merged.keys(), bare) ?? bare;
    const earlier = merged.get(name);
    merged.set(name, bare === spelling ? merge(earlier, setting, joinKeys(key, name)) : append(earlier, setting));
  }
  return { ...((base.value as Mapping).size === 0 ? overlay : base), value: merged };
}

/** `callbacks.0.patience` reaches an item by position, and `callbacks.patience` reaches the last one. */
function mergeIntoItems(items: Setting[], overlay: Setting, key: string): Setting[] {
  const merged = [...items];
  for (const [name, setting] of overlay.value as Mapping) {
    const isIndex = /^\d+$/.test(name);
    const index = isIndex ? Number(name) : items.length - 1;
    if (!(index in items)) {
      throw mistake(setting, joinKeys(key, name), `the list has ${items.length} items. Add one with --${key}+=VALUE.`);
    }
    const change = isIndex ? setting : mappingAt(overlay.origin, [[name, setting]]);
    merged[index] = merge(merged[index], change, joinKeys(key, index));
  }
  return merged;
}

/** Mappings merge key by key, and anything else is replaced. */
export function merge(base: Setting | undefined, overlay: Setting, key = ""): Setting {
  // A lower-case word is a registered name such as "hpu", which takes no arguments.
  const isClassName = ({ value }: Setting) => typeof value === "string" && /^[A-Z]\w*$|#/.test(value);
  if (base && (namesClass(base) || isClassName(base))) {
    const keepsClass = overlay.value instanceof Map || (namesClass(base) && isClassName(overlay));
    if (keepsClass) return mergeClasses(base, overlay, key);
  }
  if (!(overlay.value instanceof Map)) {
    const argumentsCameFirst = base?.value instanceof Map && isClassName(overlay);
    return argumentsCameFirst
      ? mergeMappings(base, mappingAt(overlay.origin, [["class_path", overlay]]), key)
      : overlay;
  }
  if (Array.isArray(base?.value) && !namesClass(overlay)) {
    return { ...base, value: mergeIntoItems(base.value, overlay, key) };
  }
  return mergeMappings(base?.value instanceof Map ? base : mappingAt(overlay.origin), overlay, key);
}

function readOverride(key: string, value: string): Setting {
  const names = key.split(".");
  if (names.includes("") || names.length > LIMITS.depth) {
    throw new UsageError(`--${key} is not a recipe key. Write it like --trainer.max_steps 20.`);
  }
  const leaf = readFlagValue(value);
  return names.reduceRight((inner, name) => mappingAt(leaf.origin, [[name, inner]]), leaf);
}

/** Files merge in the order given, and then the overrides, so the command line beats every recipe. */
export function mergeSources(sources: readonly RecipeSource[]): Setting {
  const files = sources.flatMap((source) => ("path" in source ? [readRecipe(source.path)] : []));
  const overrides = sources.flatMap((source) => ("key" in source ? [readOverride(source.key, source.value)] : []));
  const origin = files[0]?.origin ?? commandLine();
  return { ...[...files, ...overrides].reduce((all, next) => mergeMappings(all, next, ""), mappingAt(origin)), origin };
}
