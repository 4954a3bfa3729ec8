import { type Command, Help, Option } from "commander";
import { UsageError } from "../support/errors.js";
import { nearestName } from "../support/options.js";
import { classHelp, recipeHelp } from "./help.js";
import { printReport, type Report } from "./output.js";
import { inWordsOf } from "./recipe/build.js";
import { fetchHubModels } from "./recipe/hub-models.js";
import type { RecipeSource } from "./recipe/merge.js";
import { type Recipe, recipeAsData, recipeAsYaml, resolveRecipe } from "./recipe/recipe.js";
import { recipeSchema } from "./recipe/sections.js";
import { findKey } from "./recipe/setting.js";

/** For the help page only. `readSources` parses it, to keep its place among the recipe paths. */
const CONFIG_OPTION = new Option(
  "-c, --config <file>",
  "The same as a recipe path. Later recipes win, and flags beat them all",
);

const isFlag = (word: string) => word.startsWith("--") || word === "-c";

/** Splits what commander left over into recipe files and overrides, keeping their order. */
function readSources(words: string[], ownFlags: string[]): RecipeSource[] {
  const sources: RecipeSource[] = [];
  for (const rest = [...words]; rest.length > 0;) {
    const word = rest.shift()!;
    if (!isFlag(word)) {
      if (word.startsWith("-")) throw new UsageError(`Unknown flag ${word}. Flags start with two dashes; see --help.`);
      sources.push({ path: word });
      continue;
    }
    const [, key, attached] = /^--?([^=]*)(?:=(.*))?$/s.exec(word)!;
    const isOwn = key === "c" || key === "config" || findKey(Object.keys(recipeSchema.shape), key.split(".")[0]);
    const meant = isOwn ? undefined : nearestName(`--${key}`, ownFlags);
    if (meant) throw new UsageError(`Unknown flag --${key}. Did you mean ${meant}?`);
    const value = attached ?? (rest.length > 0 && !isFlag(rest[0]) ? rest.shift() : undefined);
    if (value === undefined) throw new UsageError(`${word} needs a value, as in "${word} VALUE". See --help.`);
    sources.push(key === "config" || key === "c" ? { path: value } : { key, value });
  }
  return sources;
}

/** Receives the checked recipe, the command's own flags, and the sources, to resolve again with more overrides. */
type RecipeAction<Flags> = (recipe: Recipe, flags: Flags, sources: RecipeSource[]) => Promise<Report>;

/**
 * Adds a command that takes recipes and dotted overrides. Further flags can be added to what it returns. `divert` sees the
 * words first, and returns a report if they are of another form of the command.
 */
export function addRecipeCommand<Flags = object>(
  program: Command,
  name: string,
  summary: string,
  action: RecipeAction<Flags>,
  divert?: (words: string[], flags: Flags) => Promise<Report> | undefined,
): Command {
  const command = program.command(name).description(summary).usage("[recipe.yaml ...] [--key value ...]");

  async function run(flags: Flags & { print_config?: boolean }): Promise<Report> {
    const sources = readSources(command.args, ["--config", "--help", ...command.options.map((one) => one.long!)]);
    for (const source of sources) {
      if (!("key" in source) || !source.key.endsWith(".help")) continue;
      const text = await classHelp(source.value, source.key);
      return { fields: { help: text }, text };
    }
    if (sources.length === 0) throw new UsageError(`Give a recipe, as in "trencadis ${name} recipe.yaml". See --help.`);
    const recipe = await resolveRecipe(sources);
    if (flags.print_config) return { fields: recipeAsData(recipe), text: recipeAsYaml(recipe) };
    await fetchHubModels(recipe);
    return action(recipe, flags, sources).catch((error: unknown) => {
      throw error instanceof UsageError ? new UsageError(inWordsOf(recipe, error.message), { cause: error }) : error;
    });
  }

  return command
    .option("--print_config", "Print the merged recipe with all its defaults, and run nothing")
    .option("--json", "Print one JSON object of results, and nothing else, on standard output")
    .allowUnknownOption()
    .allowExcessArguments()
    .configureHelp({ visibleOptions: (self) => [CONFIG_OPTION, ...new Help().visibleOptions(self)] })
    .addHelpText("after", recipeHelp)
    .action((flags) => printReport(flags.json, () => divert?.(command.args, flags) ?? run(flags)));
}
