import type { z } from "zod";
import type { UsageError } from "../../support/errors.js";
import { nearestName, suggest } from "../../support/options.js";
import { choicesOf, expectationOf, objectsOf, takesFunction } from "./schema.js";
import { childOf, findKey, joinKeys, mistake, type Setting, snakeCase } from "./setting.js";

/** Names options in a message from a constructor or schema as a recipe spells them. */
export function inRecipeWords(message: string, names: string[]): string {
  return message.replace(/(?<![\w/.-])[a-z]+[A-Z]\w*(?![\w/-]|\.\w)/g, (word) =>
    names.includes(word) ? snakeCase(word) : word,
  );
}

export function unknownKey(setting: Setting, key: string, name: string, fields: Record<string, z.ZodType>): UsageError {
  const valid = Object.keys(fields);
  // It may be a good key that is one level too high, like max_steps outside trainer.
  const home = valid.find((field) => objectsOf(fields[field]).some(({ shape }) => findKey(Object.keys(shape), name)));
  const offer = valid.length > 0 ? suggest(snakeCase(name), valid.map(snakeCase)) : "There are no options here.";
  const hint = home === undefined ? offer : `Did you mean "${snakeCase(home)}.${name}"?`;
  return mistake(setting, joinKeys(key, name), `unknown key. ${hint}`);
}

function describeValue({ value, text }: Setting): string {
  if (value instanceof Map) return "a mapping";
  if (Array.isArray(value)) return "a list";
  if (value === null) return "an empty value";
  return typeof value === "string" ? JSON.stringify(value.slice(0, 80)) : (text ?? String(value));
}

function describeProblem(issue: z.core.$ZodIssue, schema: z.ZodType | undefined, setting: Setting): string {
  const listed = issue.code === "invalid_value" ? issue.values : [];
  const choices = [...new Set((schema ? choicesOf(schema) : listed).map(String))];
  const isStock = /^Invalid (input|option)/.test(issue.message) || (schema && takesFunction(schema));
  const nearest = typeof setting.value === "string" ? nearestName(setting.value, choices) : undefined;
  const reason =
    isStock && schema && !(issue.code === "invalid_type" && issue.expected === "int")
      ? `expected ${expectationOf(schema)}`
      : issue.message.replace(/^Invalid \w+: |, received \w+$|\.$/g, "").replace(/\bint$/, "a whole number");
  const hint = nearest === undefined || reason.includes("Did you mean") ? "" : ` Did you mean "${nearest}"?`;
  return `${describeValue(setting)} is not valid: ${reason}${reason.endsWith("?") ? "" : "."}${hint}`;
}

/** Checks a value against a schema, and reports the first problem at the line that caused it. */
export function check(schema: z.ZodType, value: unknown, setting: Setting, key: string, names: string[] = []): void {
  const issue = schema.safeParse(value).error?.issues[0];
  if (!issue) return;
  let [culprit, culpritKey] = [setting, key];
  let isWritten = true;
  for (const name of issue.path) {
    const child = childOf(culprit, String(name));
    isWritten &&= child !== undefined;
    [culprit, culpritKey] = [child ?? culprit, joinKeys(culpritKey, snakeCase(String(name)))];
  }
  if (issue.code === "unrecognized_keys") {
    throw mistake(childOf(culprit, issue.keys[0]) ?? culprit, joinKeys(culpritKey, issue.keys[0]), "unknown key.");
  }
  const isAboutSeveral = culprit.value instanceof Map && issue.code === "custom" && !/^Invalid/.test(issue.message);
  const problem =
    isAboutSeveral || !isWritten
      ? issue.message.replace(/^Invalid input.*undefined$/, "this key is required").replace(/\.?$/, ".")
      : describeProblem(issue, issue.path.length === 0 ? schema : undefined, culprit);
  throw mistake(culprit, culpritKey, inRecipeWords(problem, names));
}
