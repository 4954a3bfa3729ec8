import { UsageError } from "../../support/errors.js";

export type Scalar = string | number | boolean | null;

/** Where a setting was written. */
export interface Origin {
  /** "recipe.yaml:12" or "command line". */
  label: string;
  /** What its relative paths start from. */
  folder: string;
}

export type Mapping = Map<string, Setting>;

/** A value of a recipe, not yet checked. Keys keep their spelling, because free-form mappings need it. */
export interface Setting {
  value: Scalar | Setting[] | Mapping;
  origin: Origin;
  /** As typed, for an option that wants text where YAML sees something else. */
  text?: string;
  /** It was given to a class that a later recipe or flag replaced. */
  isLeftOver?: boolean;
}

export const commandLine = (): Origin => ({ label: "command line", folder: process.cwd() });

export const camelCase = (key: string): string =>
  key.replace(/(?<=[a-z\d])[_-]([a-z\d])/gi, (_, letter: string) => letter.toUpperCase());

export const snakeCase = (key: string): string =>
  key.replace(/(?<=[a-z\d])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])/g, "_").toLowerCase();

/** Equal for the snake_case, camelCase and kebab-case spellings of a key. */
export const canonicalKey = (key: string): string => key.replace(/(?<=.)[_-]/g, "").toLowerCase();

export function findKey(keys: Iterable<string>, key: string): string | undefined {
  const wanted = canonicalKey(key);
  return [...keys].find((candidate) => canonicalKey(candidate) === wanted);
}

export function childOf(setting: Setting | undefined, key: string): Setting | undefined {
  const value = setting?.value;
  if (Array.isArray(value)) return value[Number(key)];
  return value instanceof Map ? value.get(findKey(value.keys(), key) ?? key) : undefined;
}

export const mappingAt = (origin: Origin, entries: Iterable<[string, Setting]> = []): Setting => ({
  value: new Map(entries),
  origin,
});

export const joinKeys = (parent: string, key: string | number): string => (parent ? `${parent}.${key}` : `${key}`);

export function mistake({ origin }: { origin: Origin }, key: string, problem: string): UsageError {
  return new UsageError(`${origin.label}: ${key ? `${key}: ` : ""}${problem}`);
}
