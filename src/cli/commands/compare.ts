import { randomInt } from "node:crypto";
import { rmdirSync } from "node:fs";
import { basename, join, resolve } from "node:path";
import type { Command } from "commander";
import { writeFileAtomic } from "../../io/index.js";
import { type Precision, PRECISIONS, precisionSchema } from "../../precision/index.js";
import { UsageError } from "../../support/errors.js";
import { suggest } from "../../support/options.js";
import { createRunFolder } from "../../trainer/run-folder.js";
import { type Comparison, compareRuns, noticesOf, resultsOf, tableOf, verdictOf } from "../compare/comparison.js";
import { renderPage } from "../compare/page.js";
import { runEach } from "../compare/runs.js";
import { checkOutput, type Report } from "../output.js";
import { addRecipeCommand } from "../recipe-command.js";
import type { RecipeSource } from "../recipe/merge.js";
import { type Recipe, recipeAsYaml } from "../recipe/recipe.js";

const DEFAULT_PRECISIONS = "32-true,bf16-mixed,fp8";
const PRINTED_SUSPECTS = 5;

function readPrecisions(text: string): Precision[] {
  const precisions = (text.match(/[^\s,;[\]"']+/g) ?? []).map((word) => {
    const { data } = precisionSchema.safeParse(word);
    if (data) return data;
    throw new UsageError(`--precisions: "${word}" is not a precision. ${suggest(word, PRECISIONS)}`);
  });
  const repeated = precisions.find((precision, index) => precisions.indexOf(precision) !== index);
  if (repeated) throw new UsageError(`--precisions names ${repeated} twice. Name each once.`);
  if (precisions.length === 0) throw new UsageError(`--precisions is empty. Write it like ${DEFAULT_PRECISIONS}.`);
  return precisions;
}

function chooseSeed({ seedEverything }: Recipe): number {
  if (seedEverything !== false) return seedEverything;
  const seed = randomInt(2 ** 31);
  console.error(`seed_everything is false, but the runs must start alike. They all use ${seed}.`);
  return seed;
}

function describe(comparison: Comparison, page: string): string {
  const table = tableOf(comparison);
  const widths = table[0].map((_, column) => Math.max(...table.map((row) => row[column].length)));
  const align = (cell: string, column: number) =>
    column === 0 ? cell.padEnd(widths[0]) : cell.padStart(widths[column]);
  const suspects = comparison.suspects.map(({ name, problems }) => `  ${name}: ${problems.join("; ")}`);
  if (suspects.length > PRINTED_SUSPECTS) suspects.splice(PRINTED_SUSPECTS, Infinity, "  The page has the rest.");
  const paragraphs = [
    table.map((row) => row.map(align).join("  ")),
    noticesOf(comparison),
    [verdictOf(comparison) ?? [], suspects, `Page: ${page}`].flat(),
  ];
  return paragraphs.flatMap((lines) => (lines.length > 0 ? lines.join("\n") : [])).join("\n\n");
}

function fieldsOf(comparison: Comparison, page: string): object {
  const { seed, baseline, eightBit, suspects, snippet } = comparison;
  return {
    seed,
    baseline: baseline?.precision ?? null,
    runs: resultsOf(comparison),
    layers: eightBit?.layers.map(({ name, figures, problems }) => ({ name, ...figures, problems })) ?? [],
    exclude: suspects.map(({ name }) => name),
    exclude_yaml: (suspects.length > 0 && snippet) || null,
    page,
    interrupted: comparison.runs.some(({ status }) => status === "interrupted") || undefined,
  };
}

type Flags = { precisions: string; output?: string };

async function compare(given: Recipe, flags: Flags, sources: RecipeSource[]): Promise<Report> {
  const precisions = readPrecisions(flags.precisions);
  const recipe = { ...given, seedEverything: chooseSeed(given) };
  // Before the runs, so that none is spent on a page that has nowhere to go.
  if (flags.output !== undefined) checkOutput(resolve(flags.output), "compare.html");
  const folder = flags.output === undefined && createRunFolder(recipe.trainer.values.defaultRootDir as string);
  const page = folder ? join(folder, "compare.html") : resolve(flags.output!);
  const runs = await runEach(recipe, precisions).catch((error: unknown) => {
    if (folder) rmdirSync(folder);
    throw error;
  });
  const files = sources.flatMap((source) => ("path" in source ? [basename(source.path)] : []));
  const comparison = compareRuns(files.join(" + ") || recipe.model.type.name, recipe, runs);
  writeFileAtomic(page, renderPage(comparison));
  if (folder) writeFileAtomic(join(folder, "config.yaml"), recipeAsYaml(recipe));
  if (runs.some(({ status }) => status === "failed")) process.exitCode = 1;
  console.error("");
  return { fields: fieldsOf(comparison, page), text: describe(comparison, page) };
}

export function addCompare(program: Command): void {
  addRecipeCommand(program, "compare", "Train a recipe in several precisions, and report what each costs", compare)
    .option("--precisions <list>", `Any of ${PRECISIONS.join(", ")}; the first is the baseline`, DEFAULT_PRECISIONS)
    .option("--output <file>", "Write the page here, rather than to compare.html in a new run folder");
}
