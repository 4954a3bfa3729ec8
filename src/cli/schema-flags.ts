/** Flags for the options of a schema, so that each is declared once. */
import type { Command } from "commander";
import type { z } from "zod";
import { UsageError } from "../support/errors.js";
import { accepts, alternativesOf, choicesOf, defaultOf, descriptionOf, fieldsOf } from "./recipe/schema.js";
import { snakeCase } from "./recipe/setting.js";

const kindOf = (field: z.ZodType) => alternativesOf(field)[0].def.type;

/** An option without a description is for code only. */
const describedFields = (schema: z.ZodObject) =>
  Object.entries(fieldsOf(schema)).filter(([, field]) => descriptionOf(field));

function parserOf(flag: string, field: z.ZodType): (word: string, earlier?: unknown) => unknown {
  const kind = kindOf(field);
  return (word, earlier = []) => {
    const asNumber = word.trim() === "" ? NaN : Number(word);
    const value = kind === "array" ? [...(earlier as string[]), word] : kind === "number" ? asNumber : word;
    if (accepts(field, value)) return value;
    const reason = Number.isNaN(value)
      ? "expected a number, such as 2 or 0.5"
      : field.safeParse(value).error?.issues[0].message;
    throw new UsageError(`${flag} is "${word}": ${reason}.`);
  };
}

export function addSchemaFlags(command: Command, schema: z.ZodObject): Command {
  for (const [name, field] of describedFields(schema)) {
    const [flag, kind, fallback] = [`--${snakeCase(name)}`, kindOf(field), defaultOf(field)];
    const help = (descriptionOf(field) as string).replace(/\.$/, "");
    const placeholder = choicesOf(field).join("|") || (kind === "number" ? "number" : "text");
    const note = kind === "array" ? " (may be repeated)" : fallback === undefined ? "" : ` (default: ${fallback})`;
    if (kind === "boolean") command.option(flag, help);
    else command.option(`${flag} <${placeholder}>`, help + note, parserOf(flag, field));
  }
  return command;
}

/** The options of `schema` that the flags set. */
export function optionsFromFlags<Schema extends z.ZodObject>(schema: Schema, flags: object): z.input<Schema> {
  const entries = describedFields(schema).map(([name]) => [name, Reflect.get(flags, snakeCase(name))]);
  return Object.fromEntries(entries.filter(([, value]) => value !== undefined));
}
