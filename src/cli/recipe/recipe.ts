import { randomInt } from "node:crypto";
import { stringify } from "yaml";
import { LOADERS } from "../../trainer/request.js";
import { fits, functionPaths } from "./classes.js";
import { merge, mergeSources, type RecipeSource } from "./merge.js";
import { RECIPE_VERSION } from "./read.js";
import { Component, mapResolved, Options, resolveOptions } from "./resolve.js";
import { accepts, defaultOf, fieldsOf } from "./schema.js";
import { recipeSchema } from "./sections.js";
import { camelCase, childOf, mappingAt, mistake, snakeCase } from "./setting.js";

/** A checked recipe: its classes are loaded, its paths are absolute, and its seed is fixed. Nothing is built yet. */
export interface Recipe {
  seedEverything: number | false;
  trainer: Options;
  model: Component;
  data?: Component;
  optimizer?: Component;
  lrScheduler?: Component;
  ckptPath?: string;
}

/** Merges recipe files and overrides, and checks the result. Hand it to `buildJob`. */
export async function resolveRecipe(sources: readonly RecipeSource[]): Promise<Recipe> {
  const written = mergeSources(sources);
  // Without a trainer section its default folder would not be made absolute.
  const hasTrainer = (childOf(written, "trainer")?.value ?? null) !== null;
  const emptyTrainer = mappingAt(written.origin, [["trainer", mappingAt(written.origin)]]);
  const { values } = await resolveOptions(hasTrainer ? written : merge(written, emptyTrainer), "", recipeSchema);

  for (const [name, slot] of Object.entries(fieldsOf(recipeSchema))) {
    const section = values[name];
    if (!(section instanceof Component) || fits(slot, section.type)) continue;
    const reason = slot.safeParse({}).error?.issues[0].message;
    throw mistake(section.setting, section.key, `${section.type.name} cannot be used here: ${reason}.`);
  }
  const { prototype } = (values.model as Component).type;
  if (!values.data && !Object.values(LOADERS).some((loader) => loader in prototype)) {
    throw mistake(written, "data", "this key is required. The DataModule that supplies the batches");
  }
  const seed = values.seedEverything ?? true;
  return { ...values, seedEverything: seed === true ? randomInt(2 ** 31) : seed } as Recipe;
}

function isData(value: unknown): boolean {
  if (value === null || ["string", "number", "boolean"].includes(typeof value)) return true;
  const isContainer = Array.isArray(value) || (value instanceof Object && value.constructor === Object);
  return isContainer && Object.values(value).every(isData);
}

function optionsAsData({ values, schema }: Pick<Options, "values" | "schema">): object {
  const fields = schema ? fieldsOf(schema) : {};
  const entries = [...new Set([...Object.keys(fields), ...Object.keys(values)])].flatMap((name) => {
    // Without a schema, a name such as "useGPU" would not read back from snake_case as the same key.
    const key = schema || camelCase(snakeCase(name)) === name ? snakeCase(name) : name;
    if (name in values) return [[key, asData(values[name])]];
    const fallback = defaultOf(fields[name]);
    return isData(fallback) && accepts(fields[name], fallback) ? [[key, fallback]] : [];
  });
  return Object.fromEntries(entries);
}

/** A resolved value as a recipe would write it. */
export function asData(resolved: unknown): unknown {
  const write = (found: Options | Component) =>
    found instanceof Options ? optionsAsData(found) : { class_path: found.classPath, init_args: asData(found.options) };
  return mapResolved(resolved, write, (found) => functionPaths.get(found));
}

/** The recipe with every default written out. It runs the same job again from any folder. */
export function recipeAsData(recipe: Recipe): object {
  return optionsAsData({ values: { version: RECIPE_VERSION, ...recipe }, schema: recipeSchema });
}

export const recipeAsYaml = (recipe: Recipe): string =>
  stringify(recipeAsData(recipe), { aliasDuplicateObjects: false, lineWidth: 0 });
