/** Walks settings and schemas together: checks every key, finds classes, and makes paths absolute. */
import { existsSync } from "node:fs";
import type { z } from "zod";
import { isHubName } from "../../models/hub/index.js";
import { warnOnce } from "../../support/errors.js";
import {
  BUILT_IN_CLASSES,
  builtInsFor,
  findClass,
  findFunction,
  fits,
  optionsOf,
  type RecipeClass,
} from "./classes.js";
import { check, unknownKey } from "./issues.js";
import { expandClass, namesClass } from "./merge.js";
import { resolvePath } from "./paths.js";
import { accepts, choicesOf, defaultOf, descriptionOf, elementOf, fieldsOf, isOpen, isPath } from "./schema.js";
import { hubFilesOf, objectsOf, takesFunction, takesInstance } from "./schema.js";
import { camelCase, childOf, commandLine, findKey, joinKeys, mappingAt, mistake, snakeCase } from "./setting.js";
import type { Mapping, Origin, Setting } from "./setting.js";

/** Named options in camelCase, as a constructor takes them. Free-form mappings stay plain objects. */
export class Options {
  constructor(
    readonly values: Record<string, unknown>,
    readonly setting: Setting,
    readonly key: string,
    readonly schema?: z.ZodObject,
  ) {}
}

/** A class and its arguments, ready to be built any number of times. */
export class Component {
  constructor(
    readonly type: RecipeClass,
    readonly classPath: string,
    readonly options: Options,
    readonly setting: Setting,
    readonly key: string,
  ) {}
}

/** Replaces the `Options` and `Component`s inside a resolved value. */
export function mapResolved(
  value: unknown,
  replace: (found: Options | Component) => unknown,
  replaceFunction = (found: object): unknown => found,
): unknown {
  const map = (item: unknown) => mapResolved(item, replace, replaceFunction);
  if (value instanceof Options || value instanceof Component) return replace(value);
  if (Array.isArray(value)) return value.map(map);
  if (typeof value === "function") return replaceFunction(value);
  if (value === null || typeof value !== "object") return value;
  return Object.fromEntries(Object.entries(value).map(([name, item]) => [name, map(item)]));
}

/** Checks a resolved value, unless it holds a class: that is checked once it is built. */
function checkResolved(schema: z.ZodType, value: unknown, setting: Setting, key: string, names?: string[]): void {
  let holdsClass = false;
  const toPlain = (resolved: unknown): unknown =>
    mapResolved(resolved, (found) => (found instanceof Options ? toPlain(found.values) : (holdsClass = true)));
  const plain = toPlain(value);
  if (!holdsClass) check(schema, plain, setting, key, names);
}

/** What else a value could mean: its text as typed, or what PyYAML, and so LightningCLI, makes of it. */
function otherReadings(text: string): unknown[] {
  if (/^(yes|on|no|off)$/i.test(text)) return [/^(yes|on)$/i.test(text)];
  const number = /^[+-]?(\d+(_\d+)*\.?\d*|\.\d+)(e[+-]?\d+)?$/i.test(text) ? [Number(text.replaceAll("_", ""))] : [];
  return [...number, text];
}

/** A name on the hub stays as it is, unless a folder of that name exists. */
function locate(text: string, schema: z.ZodType, origin: Origin, key: string): string {
  const path = resolvePath(text, origin, key);
  return hubFilesOf(schema) && isHubName(text) && !existsSync(path) ? text : path;
}

function resolveScalar(setting: Setting, key: string, schema?: z.ZodType): unknown {
  if (!schema) return setting.value;
  // Lightning's 1.0 is "all batches", and only the text can tell it from a count of 1.
  const takesShare = accepts(schema, "100%") && !accepts(schema, "any text");
  if (setting.value === 1 && setting.text?.includes(".") && takesShare) return "100%";
  const readings = [setting.value, ...(setting.text === undefined ? [] : otherReadings(setting.text))];
  const value = readings.find((reading) => accepts(schema, reading)) ?? setting.value;
  const namesFile = typeof value === "string" && isPath(schema) && !choicesOf(schema).includes(value);
  return namesFile ? locate(value, schema, setting.origin, key) : value;
}

function addDefaults(values: Record<string, unknown>, schema: z.ZodObject, setting: Setting, key: string): void {
  for (const [name, field] of Object.entries(fieldsOf(schema))) {
    if (name in values) continue;
    if (!accepts(field, undefined)) {
      const problem = `this key is required. ${descriptionOf(field) ?? ""}`.trim();
      throw mistake(setting, joinKeys(key, snakeCase(name)), problem);
    }
    const value = defaultOf(field);
    if (typeof value === "string" && isPath(field)) values[name] = locate(value, field, commandLine(), name);
  }
}

/** With `passUnknown`, keys that the schema lacks go to the constructor as they are. */
export async function resolveOptions(setting: Setting, key: string, schema?: z.ZodObject, passUnknown = !schema) {
  const fields = schema ? fieldsOf(schema) : {};
  const names = Object.keys(fields);
  const values: Record<string, unknown> = {};
  for (const [spelling, child] of setting.value as Mapping) {
    const known = findKey(names, spelling);
    const field = known === undefined ? undefined : fields[known];
    const childKey = joinKeys(key, spelling);
    if (spelling === "__proto__") throw unknownKey(child, key, spelling, fields);
    if (!field && !passUnknown) {
      if (!child.isLeftOver) throw unknownKey(child, key, spelling, fields);
      warnOnce(`${child.origin.label}: ${childKey} is dropped, because the class that replaced its owner lacks it.`);
      continue;
    }
    const isUnset = field && child.value === null && !accepts(field, null);
    if (isUnset) continue;
    const value = await resolveValue(child, childKey, field);
    if (field) checkResolved(field, value, child, childKey, names);
    values[known ?? camelCase(spelling)] = value;
  }
  if (!schema || passUnknown) return new Options(values, setting, key);
  addDefaults(values, schema, setting, key);
  checkResolved(schema, values, setting, key, names);
  return new Options(values, setting, key, schema);
}

async function resolveComponent(setting: Setting, key: string, slot?: z.ZodType): Promise<Component> {
  const { classPath: written, initArgs } = expandClass(setting, key);
  const choices = slot ? builtInsFor(slot) : [];
  const offer = choices.length > 0 ? ` Built in: ${choices.join(", ")}.` : "";
  if (!written) {
    const [first] = (setting.value as Mapping).keys();
    const found = first === undefined || findKey(["init_args"], first) ? "" : ` (found "${first}")`;
    throw mistake(setting, key, `class_path is missing${found}.${offer}`);
  }
  const { type, classPath } = await findClass(written, joinKeys(key, "class_path"), slot);
  if (slot && BUILT_IN_CLASSES.has(classPath) && choices.length > 0 && !fits(slot, type)) {
    throw mistake(written, key, `${classPath} cannot be used here.${offer}`);
  }
  // A subclass that inherits a schema may take more than its parent does.
  const hasOwnSchema = Object.hasOwn(type, "options") || BUILT_IN_CLASSES.has(classPath);
  const schema = optionsOf(type);
  const options = await resolveOptions(initArgs, joinKeys(key, "init_args"), schema, !schema || !hasOwnSchema);
  return new Component(type, classPath, options, written, key);
}

async function resolveMapping(setting: Setting, key: string, schema?: z.ZodType): Promise<unknown> {
  const mapping = setting.value as Mapping;
  const objects = schema ? objectsOf(schema) : [];
  const knownKeys = (object: z.ZodObject) =>
    [...mapping.keys()].filter((name) => findKey(Object.keys(object.shape), name));
  // The configs of model families share many keys, and model_type tells them apart.
  const type = childOf(setting, "model_type")?.value;
  const isChosen = ({ shape }: z.ZodObject) => "model_type" in shape && choicesOf(shape.model_type).includes(type);
  const [object] = objects.toSorted((a, b) => +isChosen(b) - +isChosen(a) || knownKeys(b).length - knownKeys(a).length);
  if (namesClass(setting)) return resolveComponent(setting, key, schema);
  if (object && !isOpen(object)) return resolveOptions(setting, key, object);
  const entries: [string, unknown][] = [];
  for (const [name, child] of mapping) {
    const known = object && findKey(Object.keys(object.shape), name);
    entries.push([
      known ?? name,
      await resolveValue(child, joinKeys(key, name), known ? object.shape[known] : undefined),
    ]);
  }
  const plain = Object.fromEntries(entries);
  return schema && takesInstance(schema) && !object && !accepts(schema, plain)
    ? resolveComponent(setting, key, schema)
    : plain;
}

async function resolveValue(setting: Setting, key: string, schema?: z.ZodType): Promise<unknown> {
  const { value, text } = setting;
  if (schema && text !== undefined && typeof value === "object" && value !== null) {
    // "[sic]" on the command line looks like a list.
    if (!elementOf(schema) && !takesInstance(schema) && accepts(schema, text)) return text;
  }
  if (schema && takesFunction(schema)) {
    if (typeof value === "string" && value.includes("#")) return findFunction(setting, key);
    if (namesClass(setting) && !takesInstance(schema)) {
      throw mistake(setting, key, 'this is a function, so write "./file.ts#name" without class_path.');
    }
  }
  const element = schema && elementOf(schema);
  if (Array.isArray(value)) {
    const items: unknown[] = [];
    for (const [index, item] of value.entries()) items.push(await resolveValue(item, joinKeys(key, index), element));
    return items;
  }
  const isClassName = typeof value === "string" && (BUILT_IN_CLASSES.has(value) || value.includes("#"));
  const takesClass = schema !== undefined && takesInstance(schema);
  if (element && takesInstance(element) && !takesClass && (isClassName || namesClass(setting))) {
    return resolveValue({ value: [setting], origin: setting.origin }, key, schema);
  }
  if (value instanceof Map) return resolveMapping(setting, key, schema);
  const mustBeClass = takesClass && typeof value === "string" && !accepts(schema, value) && /^[A-Z]|\./.test(value);
  if (takesClass && (isClassName || mustBeClass)) return resolveComponent(setting, key, schema);
  if (value === null && schema && objectsOf(schema).length > 0 && !accepts(schema, null)) {
    return resolveMapping(mappingAt(setting.origin), key, schema);
  }
  return resolveScalar(setting, key, schema);
}
