import type { z } from "zod";
import * as callbacks from "../../../callbacks/index.js";
import * as trencadis from "../../index.js";
import { messageOf, UsageError } from "../../support/errors.js";
import { suggest } from "../../support/options.js";
import { accepts, alternativesOf } from "./schema.js";
import { mistake, type Setting } from "./setting.js";
import { importUserModule, locateUserModule } from "./user-code.js";

export interface RecipeClass {
  new (...parameters: unknown[]): object;
  options?: unknown;
}

/** The class's schema, which it may have inherited. */
export function optionsOf(type: RecipeClass): z.ZodObject | undefined {
  return Object(Object(type.options).def).type === "object" ? (type.options as z.ZodObject) : undefined;
}

function classesIn(namespace: object): [string, RecipeClass][] {
  return Object.entries(namespace).flatMap(([name, value]): [string, RecipeClass][] => {
    if (typeof value === "function") return optionsOf(value) ? [[name, value]] : [];
    return Object(value)[Symbol.toStringTag] === "Module" ? classesIn(value) : [];
  });
}

/** Every public class that declares `static options`, by name. */
export const BUILT_IN_CLASSES: ReadonlyMap<string, RecipeClass> = new Map(
  [...classesIn(trencadis), ...classesIn(callbacks)].sort(([a], [b]) => (a < b ? -1 : 1)),
);

/** Whether an option would take an instance of a class, judged without making one. */
export function fits(schema: z.ZodType, type: RecipeClass): boolean {
  const standIn: unknown = Object.create(type.prototype);
  return alternativesOf(schema).some((one) => one.def.type === "custom" && accepts(one, standIn));
}

export const builtInsFor = (schema: z.ZodType): string[] =>
  [...BUILT_IN_CLASSES].filter(([, type]) => fits(schema, type)).map(([name]) => name);

const IS_KIND = {
  class: (value: unknown) => typeof value === "function" && value.prototype !== undefined,
  function: (value: unknown) => typeof value === "function" && !/^class\b/.test(String(value)),
};

/** What "./file.ts#name" stands for, and a spelling of it that works from any folder. */
async function loadExport(reference: string, folder: string, kind: keyof typeof IS_KIND) {
  const split = reference.lastIndexOf("#");
  const [specifier, name] = [reference.slice(0, split), reference.slice(split + 1)];
  const file = locateUserModule(specifier, folder);
  const exports = await importUserModule(file).catch((error: unknown) => {
    const line = /^\d+/.exec(String(Object(error).stack).split(`${file}:`)[1] ?? "");
    const reason = messageOf(error).split("\nRequire stack")[0].replace(/\s+/g, " ").trim();
    throw new UsageError(`${specifier}${line ? `:${line[0]}` : ""} failed to load: ${reason}`, { cause: error });
  });
  if (IS_KIND[kind](exports[name])) return { value: exports[name] as object, path: `${file}#${name}` };
  const names = Object.keys(exports).filter((key) => IS_KIND[kind](exports[key]));
  throw new UsageError(
    `${specifier} exports no ${kind} "${name}". ${names.length > 0 ? suggest(name, names) : ""}`.trim(),
  );
}

const findExport = (setting: Setting, key: string, kind: keyof typeof IS_KIND) =>
  loadExport(setting.value as string, setting.origin.folder, kind).catch((error: unknown) => {
    throw mistake(setting, key, messageOf(error));
  });

/** How to write each function that a recipe has named. */
export const functionPaths = new WeakMap<object, string>();

export async function findFunction(setting: Setting, key: string): Promise<object> {
  const { value, path } = await findExport(setting, key, "function");
  functionPaths.set(value, path);
  return value;
}

/** Finds the class that a `class_path` names, and a spelling of it that works from any folder. */
export async function findClass(setting: Setting, key: string, slot?: z.ZodType) {
  const written = setting.value;
  const forms = 'a built-in name, or "./file.ts#Export" for a class of your own';
  if (typeof written !== "string") throw mistake(setting, key, `expected a class: ${forms}.`);
  if (written.includes("#")) {
    const { value, path } = await findExport(setting, key, "class");
    return { type: value as RecipeClass, classPath: path };
  }
  if (/\.[cm]?[jt]s$/.test(written)) throw mistake(setting, key, `name the export too, as in "${written}#MyClass".`);
  // Python's module path may stay in front, as in torch.optim.AdamW.
  const name = written.slice(written.lastIndexOf(".") + 1);
  const type = BUILT_IN_CLASSES.get(name);
  if (type) return { type, classPath: name };
  const fitting = slot ? builtInsFor(slot) : [];
  const hint = suggest(name, fitting.length > 0 ? fitting : [...BUILT_IN_CLASSES.keys()]);
  throw mistake(setting, key, `unknown class "${written}". ${hint} A class is ${forms}.`);
}
