import { messageOf, UsageError } from "../support/errors.js";
import { readTextFile } from "./text.js";

const MAX_DEPTH = 64;

export const isRecord = (value: unknown): value is Record<string, unknown> =>
  typeof value === "object" && value !== null && !Array.isArray(value);

const nestsDeeper = (value: unknown, levels: number): boolean =>
  typeof value === "object" &&
  value !== null &&
  (levels === 0 || Object.values(value).some((inner) => nestsDeeper(inner, levels - 1)));

/** Where `JSON.parse` gives up. Its messages often lack the place, so this finds the longest start that could go on. */
function positionOfFault(text: string): number {
  const couldGoOn = (length: number) => {
    try {
      JSON.parse(text.slice(0, length));
      return true;
    } catch (error) {
      const [, position] = /at position (\d+)[^"]*$/.exec(messageOf(error)) ?? [];
      return position ? Number(position) >= length : messageOf(error).startsWith("Unexpected end");
    }
  };
  let [good, bad] = [0, text.length + 1];
  while (bad - good > 1) {
    const middle = Math.floor((good + bad) / 2);
    if (couldGoOn(middle)) good = middle;
    else bad = middle;
  }
  return good;
}

/** The error for a file whose text `JSON.parse` has refused, with the line and column. */
export function invalidJson(path: string, text: string): UsageError {
  const at = positionOfFault(text);
  const before = text.slice(0, at === text.length ? text.trimEnd().length : at);
  const [line, column] = [before.split("\n").length, before.length - before.lastIndexOf("\n")];
  const found =
    at === text.length
      ? "it ends too early"
      : `${JSON.stringify(text.slice(at, at + 20).split("\n")[0] || "\n")} is unexpected`;
  const isTrailingComma = /[\]}]/.test(text.charAt(at)) && before.trimEnd().endsWith(",");
  const fix = isTrailingComma
    ? "Remove the comma before it."
    : /[/#]/.test(text.charAt(at))
      ? "JSON has no comments."
      : "Correct it, or copy it again.";
  return new UsageError(`${path} is not valid JSON at line ${line}, column ${column}: ${found}. ${fix}`);
}

/** A file that holds one JSON object, however it was saved. */
export function readJsonObject(path: string, maxBytes = 16 * 2 ** 20): Record<string, unknown> {
  const text = readTextFile(path, { maxBytes });
  if (text.startsWith("version https://git-lfs")) {
    throw new UsageError(`${path} is a Git LFS pointer. Fetch the real file with "git lfs pull".`);
  }
  let value: unknown;
  try {
    value = JSON.parse(text);
  } catch {
    throw invalidJson(path, text);
  }
  if (!isRecord(value)) throw new UsageError(`${path} must hold a JSON object, between { and }.`);
  if (nestsDeeper(value, MAX_DEPTH))
    throw new UsageError(`${path} nests deeper than the limit of ${MAX_DEPTH} levels.`);
  return value;
}
