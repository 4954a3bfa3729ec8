import type * as tf from "@tensorflow/tfjs";
import { z } from "zod";
import { UsageError } from "../support/errors.js";
import { nearestName } from "../support/options.js";

export type Patterns = string | readonly string[];

export const patternsSchema = z.union([z.string().min(1), z.array(z.string().min(1))]);

/** The path of whatever holds this one, which is "" at the top. */
export const parentPath = (path: string): string => path.slice(0, Math.max(path.lastIndexOf("."), 0));

export const joinPath = (prefix: string, key: string | number): string =>
  prefix === "" ? `${key}` : `${prefix}.${key}`;

/** Whether `path` is `outer` or lies inside it. */
export const isWithin = (path: string, outer: string): boolean =>
  outer === "" || path === outer || path.startsWith(`${outer}.`);

/** `*` stands for any run of characters. A pattern that names a module also matches what is inside it. */
export function matchesPattern(path: string, pattern: string): boolean {
  const [head, ...parts] = pattern.split("*");
  if (parts.length === 0) return isWithin(path, head);
  if (!path.startsWith(head)) return false;
  const tail = parts.pop() as string;
  let position = head.length;
  for (const part of parts) {
    position = path.indexOf(part, position);
    if (position < 0) return false;
    position += part.length;
  }
  return `${path}.`.includes(`${tail}.`, position);
}

/** The first few of a list of names, for a message. */
export function listNames(names: readonly string[], shown = 5): string {
  const rest = names.length > shown ? ` and ${names.length - shown} more` : "";
  return names.slice(0, shown).join(", ") + rest;
}

/** The paths that match any of the patterns. A pattern that matches nothing is a mistake. */
export function selectPaths(owner: string, paths: readonly string[], patterns: Patterns): string[] {
  const list = [patterns].flat();
  const unused = list.find((pattern) => !paths.some((path) => matchesPattern(path, pattern)));
  if (unused !== undefined) {
    const loose = `*${unused}*`;
    const nearest = paths.some((path) => matchesPattern(path, loose)) ? loose : nearestName(unused, paths);
    const hint =
      nearest === undefined ? `The names are: ${listNames(paths, 8) || "none"}.` : `Did you mean "${nearest}"?`;
    throw new UsageError(`${owner}: the pattern "${unused}" matches nothing. ${hint}`);
  }
  return paths.filter((path) => list.some((pattern) => matchesPattern(path, pattern)));
}

const paths = new WeakMap<tf.Variable, string>();

/** Keeps the longest path seen, so that listing a submodule's parameters does not shorten their names. */
export function recordPath(variable: tf.Variable, path: string): void {
  const known = paths.get(variable);
  if (known === undefined || path.split(".").length > known.split(".").length) paths.set(variable, path);
}

/** A variable's path in the outermost module that has listed it. This is how optimizers name a bare list. */
export function pathOf(variable: tf.Variable): string | undefined {
  return paths.get(variable);
}
