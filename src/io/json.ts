import { messageOf, UsageError } from "../support/errors.js";
import { readTextFile } from "./text.js";

const MAX_DEPTH = 64;

export const isRecord = (value: unknown): value is Record<string, unknown> =>
  typeof value === "object" && value !== null && !Array.isArray(value);

const nestsDeeper = (value: unknown, levels: number): boolean =>
  typeof value === "object" &&
  value !== null &&
  (levels === 0 || Object.values(value).some((inner) => nestsDeeper(inner, levels - 1)));

/** A file that holds one JSON object, however it was saved. */
export function readJsonObject(path: string, maxBytes = 16 * 2 ** 20): Record<string, unknown> {
  const text = readTextFile(path, { maxBytes });
  if (text.startsWith("version https://git-lfs")) {
    throw new UsageError(`${path} is a Git LFS pointer. Fetch the real file with "git lfs pull".`);
  }
  let value: unknown;
  try {
    value = JSON.parse(text);
  } catch (error) {
    throw new UsageError(`${path} is not valid JSON: ${messageOf(error)}. Correct it, or copy it again.`);
  }
  if (!isRecord(value)) throw new UsageError(`${path} must hold a JSON object, between { and }.`);
  if (nestsDeeper(value, MAX_DEPTH))
    throw new UsageError(`${path} nests deeper than the limit of ${MAX_DEPTH} levels.`);
  return value;
}
