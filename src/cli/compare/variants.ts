/** Turns one recipe into the same job in another precision. */
import { stringify } from "yaml";
import { ModelCheckpoint, PrecisionMonitor } from "../../../callbacks/index.js";
import { pluginRegistry, type Precision, PrecisionPlugin } from "../../index.js";
import { conversionOptions } from "../../precision/fp8/conversion.js";
import { EIGHT_BIT_FORMATS, Int8MixedPrecision } from "../../precision/index.js";
import type { RecipeClass } from "../recipe/classes.js";
import { asData, type Recipe } from "../recipe/recipe.js";
import { Component, Options } from "../recipe/resolve.js";

/** The plugin's options that only some precisions take. */
const OWN_OPTIONS: Partial<Record<Precision, string[]>> = {
  fp8: ["recipe", ...Object.keys(conversionOptions)],
  "int8-mixed": ["recipe", ...Object.keys(conversionOptions)],
  "16-mixed": ["lossScale"],
};

const listOf = (value: unknown) => [value ?? []].flat() as unknown[];

const isA = (item: unknown, base: new () => object): item is Component =>
  item instanceof Component && (item.type === base || item.type.prototype instanceof base);

/** A change to `undefined` removes the option. */
function withValues({ values, setting, key, schema }: Options, changes: Record<string, unknown>): Options {
  const changed = Object.entries({ ...values, ...changes }).filter(([, value]) => value !== undefined);
  return new Options(Object.fromEntries(changed), setting, key, schema);
}

const withArguments = ({ type, classPath, options, setting, key }: Component, changes: Record<string, unknown>) =>
  new Component(type, classPath, withValues(options, changes), setting, key);

function builtIn(type: { name: string }, { setting, key }: Options, values: Record<string, unknown> = {}): Component {
  return new Component(type as RecipeClass, type.name, new Options(values, setting, key), setting, key);
}

function pluginsIn(precision: Precision, trainer: Options): unknown[] {
  const foreign = Object.values(OWN_OPTIONS)
    .flat()
    .filter((name) => !OWN_OPTIONS[precision]?.includes(name));
  return listOf(trainer.values.plugins).flatMap((plugin): unknown[] => {
    if (typeof plugin === "string") {
      const named = pluginRegistry.create(plugin);
      return named instanceof PrecisionPlugin && named.precision !== precision ? [] : [plugin];
    }
    if (!isA(plugin, PrecisionPlugin)) return [plugin];
    const hasOthersRecipe = isA(plugin.options.values.recipe, Int8MixedPrecision) !== (precision === "int8-mixed");
    const dropped = hasOthersRecipe ? [...foreign, "recipe"] : foreign;
    return [withArguments(plugin, { ...Object.fromEntries(dropped.map((name) => [name, undefined])), precision })];
  });
}

/** Leaves out what would overwrite the user's checkpoints and logs, or slow some steps down. */
export function variantOf(recipe: Recipe, precision: Precision): Recipe {
  const { trainer } = recipe;
  const callbacks = listOf(trainer.values.callbacks).filter(
    (callback) => !isA(callback, ModelCheckpoint) && !isA(callback, PrecisionMonitor),
  );
  if (precision in EIGHT_BIT_FORMATS) callbacks.push(builtIn(PrecisionMonitor, trainer));
  const quiet = { logger: false, enableCheckpointing: false, profiler: undefined };
  const plugins = pluginsIn(precision, trainer);
  return { ...recipe, trainer: withValues(trainer, { ...quiet, precision, plugins, callbacks }) };
}

/** YAML to merge over the recipe. A list replaces a list, so it repeats all that the recipe's plugins say. */
export function exclusionSnippet({ trainer }: Recipe, precision: Precision, layers: string[]): string {
  const plugins = pluginsIn(precision, trainer);
  const given = plugins.find((plugin) => isA(plugin, PrecisionPlugin));
  const others = plugins.filter((plugin) =>
    typeof plugin === "string" ? !(pluginRegistry.create(plugin) instanceof PrecisionPlugin) : plugin !== given,
  );
  const exclude = [...listOf(given?.options.values.exclude), ...layers];
  const plugin = withArguments(given ?? builtIn(PrecisionPlugin, trainer, { precision }), { exclude });
  return stringify({ trainer: { precision, plugins: asData([plugin, ...others]) } }, { lineWidth: 0 });
}
