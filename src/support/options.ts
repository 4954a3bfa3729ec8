import { closest, distance } from "fastest-levenshtein";
import { z } from "zod";
import { UsageError } from "./errors.js";

/** The valid name nearest to a misspelt one, if any is near enough to be what was meant. */
export function nearestName(name: string, valid: readonly string[]): string | undefined {
  if (valid.length === 0) return undefined;
  const lowered = valid.map((candidate) => candidate.toLowerCase());
  const best = closest(name.toLowerCase(), lowered);
  const isNear = distance(name.toLowerCase(), best) <= Math.max(2, Math.floor(name.length / 3));
  return isNear ? valid[lowered.indexOf(best)] : undefined;
}

/** A sentence that offers the nearest valid name, or all of them. */
export function suggest(name: string, valid: readonly string[]): string {
  const nearest = nearestName(name, valid);
  return nearest === undefined ? `Choose from: ${valid.join(", ")}.` : `Did you mean "${nearest}"?`;
}

function describeIssue(issue: z.core.$ZodIssue, schema: z.ZodType): string {
  const key = issue.path.join(".");
  if (issue.code === "unrecognized_keys") {
    const valid = key === "" && schema instanceof z.ZodObject ? Object.keys(schema.shape) : [];
    const hint = valid.length > 0 ? ` ${suggest(issue.keys[0], valid)}` : "";
    return `unknown option "${[...issue.path, issue.keys[0]].join(".")}".${hint}`;
  }
  const isPlain = ["string", "number", "boolean"].includes(typeof issue.input);
  const given = isPlain ? ` is ${typeof issue.input === "string" ? `"${issue.input}"` : String(issue.input)}` : "";
  return `${key || "options"}${given}: ${issue.message}.`;
}

/** Checks a constructor's options against its schema and fills in the defaults. */
export function parseOptions<Schema extends z.ZodType>(
  owner: string,
  schema: Schema,
  options: unknown,
): z.output<Schema> {
  const result = schema.safeParse(options ?? {}, { reportInput: true });
  if (result.success) return result.data;
  throw new UsageError(`${owner}: ${result.error.issues.map((issue) => describeIssue(issue, schema)).join(" ")}`);
}
