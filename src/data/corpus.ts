import { readTextLines, type TextOptions } from "../io/index.js";
import { UsageError } from "../support/errors.js";
import { suggest } from "../support/options.js";

function parseRecord(line: string, place: string): Record<string, unknown> {
  let record: unknown;
  try {
    record = JSON.parse(line);
  } catch {
    // Reported below, in the same words as JSON of the wrong kind.
  }
  if (typeof record === "object" && record !== null && !Array.isArray(record)) return record as Record<string, unknown>;
  throw new UsageError(
    `${place} is not a JSON object: ${JSON.stringify(line.slice(0, 40))}. ` +
      `JSON Lines has one whole object on each line; for plain text, set format to "text".`,
  );
}

/** The text field of each line of a JSON Lines file. */
export function* jsonLinesDocuments(path: string, field: string, options: TextOptions): Generator<string> {
  let lineNumber = 0;
  for (const rawLine of readTextLines(path, options)) {
    lineNumber++;
    // Also trims the byte-order marks left by joining files.
    const line = rawLine.trim();
    if (line === "") continue;
    const place = `${path}, line ${lineNumber},`;
    const record = parseRecord(line, place);
    const keys = Object.keys(record);
    const key = keys.includes(field) ? field : keys.find((name) => name.toLowerCase() === field.toLowerCase());
    if (key === undefined) {
      const hint = keys.length > 0 ? ` ${suggest(field, keys.slice(0, 20))}` : "";
      throw new UsageError(`${place} has no field "${field}". Set textField to the field that holds the text.${hint}`);
    }
    const text = record[key];
    if (typeof text !== "string") throw new UsageError(`${place} has a "${key}" that is not a string.`);
    if (text !== "") yield text;
  }
}
