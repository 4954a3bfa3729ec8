/** Reads what runs left in their folders: metrics.csv, config.yaml and a classifier's scores. It runs no code. */
import { existsSync, readdirSync, statSync } from "node:fs";
import { basename, dirname, join, relative, resolve } from "node:path";
import { parse as parseCsv } from "csv-parse/sync";
import { parse as parseYaml } from "yaml";
import { z } from "zod";
import { readTextFile } from "../../io/index.js";
import { isRecord, readJsonObject } from "../../io/json.js";
import { messageOf, UsageError, warnOnce } from "../../support/errors.js";
import type { Point } from "../compare/measure.js";
import { LIMITS } from "../recipe/read.js";

const MAX_RUNS = 100;
const [METRICS_FILE, CONFIG_FILE, SCORES_FILE] = ["metrics.csv", "config.yaml", "classification.json"];

const scoresSchema = z.object({
  step: z.number(),
  accuracy: z.number(),
  f1: z.number(),
  confusion: z.array(z.array(z.number())).optional(),
  perClass: z.array(
    z.object({ label: z.string(), precision: z.number(), recall: z.number(), f1: z.number(), support: z.number() }),
  ),
  mistakes: z.array(z.object({ input: z.string(), label: z.string(), predicted: z.string(), score: z.number() })),
});
const scoresFileSchema = z.object({
  version: z.literal(1),
  splits: z.object({ val: scoresSchema.optional(), test: scoresSchema.optional() }),
});
export type Scores = z.output<typeof scoresSchema>;

export interface RecordedRun {
  name: string;
  folder: string;
  /** The last step that was logged. */
  steps: number;
  curves: Map<string, Point[]>;
  /** By dotted key, as text. Empty for a run that was not started from a recipe. */
  settings: Map<string, string>;
  scores: { val?: Scores; test?: Scores };
}

const isRunFolder = (folder: string) => [METRICS_FILE, SCORES_FILE].some((file) => existsSync(join(folder, file)));

function findRuns(path: string): string[] {
  const stats = statSync(path, { throwIfNoEntry: false });
  if (!stats) throw new UsageError(`There is no ${path}. Give a run's folder, or a folder of runs such as "runs".`);
  if (!stats.isDirectory()) {
    if (basename(path) === METRICS_FILE) return [dirname(path)];
    throw new UsageError(`${path} is a file. Give a run's folder, such as runs/version_0, or a folder of runs.`);
  }
  if (isRunFolder(path)) return [path];
  const names = readdirSync(path).sort(new Intl.Collator("en", { numeric: true }).compare);
  const runs = names.map((name) => join(path, name)).filter(isRunFolder);
  if (runs.length > 0) return runs;
  throw new UsageError(
    `${path} has no ${METRICS_FILE}, and no run that has. A fit writes one unless its logger is off.`,
  );
}

function readCurves(path: string): Map<string, Point[]> {
  const text = readTextFile(path);
  // A spreadsheet may have saved the log again, with semicolons and decimal commas.
  const delimiter = /^"?step"?([,;\t])/.exec(text)?.[1] ?? ",";
  const [headings = ["step"], ...rows] = parseCsv(text, {
    delimiter,
    relax_column_count: true,
    skip_empty_lines: true,
  });
  if (headings[0] !== "step") throw new Error('its first column is not "step"');
  // A kill can cut the last row off.
  if (!text.endsWith("\n") && rows.at(-1)?.length !== headings.length) rows.pop();
  const curveAt = (column: number) =>
    rows.flatMap((row): Point[] => (row[column] ? [[Number(row[0]), Number(row[column].replace(",", "."))]] : []));
  const curves = headings.map(
    (name, column) => [name, curveAt(column).filter(([step]) => Number.isFinite(step))] as const,
  );
  return new Map(curves.filter(([name, points]) => name !== "step" && name !== "epoch" && points.length > 0));
}

/** The keys are those of the command line: `model.init_args.x` is `model.x`, and `model.class_path` is `model`. */
function flatten(value: unknown, key: string, depth = 0): [string, string][] {
  const isNested = isRecord(value) || (Array.isArray(value) && value.some(isRecord));
  if (depth > LIMITS.depth) throw new Error(`it is nested more than ${LIMITS.depth} levels deep`);
  if (!isNested) return [[key, typeof value === "string" ? value : JSON.stringify(value)]];
  return Object.entries(value).flatMap(([name, inner]) => {
    const path = name === "init_args" || name === "class_path" ? key : key ? `${key}.${name}` : name;
    return flatten(inner, path, depth + 1);
  });
}

function readSettings(path: string): Map<string, string> {
  const text = readTextFile(path, { maxBytes: LIMITS.bytes });
  const [, checkpoint] = /^# Run with --ckpt_path "(.*)"$/m.exec(text) ?? [];
  return new Map(flatten({ ...parseYaml(text), ...(checkpoint && { ckpt_path: checkpoint }) }, ""));
}

function readScores(path: string): RecordedRun["scores"] {
  const { data, error } = scoresFileSchema.safeParse(readJsonObject(path, 64 * 2 ** 20));
  if (data) return data.splits;
  throw new Error(`"${error.issues[0].path.join(".")}" is not as this version of Trencadis writes it`);
}

/** One damaged file costs the page only its own part. */
function readPart<T>(path: string, read: (path: string) => T, absent: T): T {
  try {
    return existsSync(path) ? read(path) : absent;
  } catch (error) {
    warnOnce(`The report leaves out ${path}: ${messageOf(error).split("\n")[0].replace(/\.$/, "")}.`);
    return absent;
  }
}

export function readRuns(paths: string[]): RecordedRun[] {
  const folders = [...new Set(paths.flatMap(findRuns).map((folder) => resolve(folder)))];
  if (folders.length > MAX_RUNS) {
    throw new UsageError(
      `There are ${folders.length} runs, and a report holds at most ${MAX_RUNS}. Name the ones to show.`,
    );
  }
  const areSiblings = new Set(folders.map((folder) => dirname(folder))).size === 1;
  return folders.map((folder) => {
    const curves = readPart(join(folder, METRICS_FILE), readCurves, new Map());
    return {
      name: areSiblings ? basename(folder) : relative(".", folder) || basename(folder),
      folder,
      steps: Math.max(0, ...[...curves.values()].map((points) => points[points.length - 1][0])),
      curves,
      settings: readPart(join(folder, CONFIG_FILE), readSettings, new Map()),
      scores: readPart(join(folder, SCORES_FILE), readScores, {}),
    };
  });
}

/** The settings that are not the same in all the runs that have a recipe, with each run's value. */
export function differingSettings(runs: RecordedRun[]): [key: string, values: (string | undefined)[]][] {
  const known = runs.filter(({ settings }) => settings.size > 0);
  const keys = [...new Set(known.flatMap(({ settings }) => [...settings.keys()]))];
  const differs = (key: string) => new Set(known.map(({ settings }) => settings.get(key))).size > 1;
  const sections = keys.map((key) => key.split(".")[0]);
  const sectionOf = (key: string) => sections.indexOf(key.split(".")[0]);
  return keys
    .filter(differs)
    .sort((a, b) => sectionOf(a) - sectionOf(b))
    .map((key) => [key, runs.map(({ settings }) => settings.get(key))]);
}
