/** Help pages made from the option schemas. */
import { Help } from "commander";
import type { z } from "zod";
import { builtInsFor, findClass, optionsOf } from "./recipe/classes.js";
import { accepts, defaultOf, descriptionOf, elementOf, expectationOf, fieldsOf, objectsOf } from "./recipe/schema.js";
import { recipeSchema } from "./recipe/sections.js";
import { commandLine, joinKeys, snakeCase } from "./recipe/setting.js";

type Row = [flag: string, text: string];

function describe(field: z.ZodType): string {
  const fallback = defaultOf(field);
  const classes = [field, elementOf(field) ?? field].flatMap(builtInsFor);
  const notes = [
    expectationOf(field),
    !accepts(field, undefined) && "required",
    fallback !== undefined && `default: ${typeof fallback === "string" ? fallback : JSON.stringify(fallback)}`,
    classes.length > 0 && `built in: ${[...new Set(classes)].join(", ")}`,
  ];
  return `${descriptionOf(field)?.replace(/\.$/, "") ?? ""} (${notes.filter(Boolean).join("; ")})`.trim();
}

function rowsOf(schema: z.ZodObject, prefix: string): Row[] {
  return Object.entries(fieldsOf(schema)).flatMap(([name, field]): Row[] => {
    const [key, [nested]] = [joinKeys(prefix, snakeCase(name)), objectsOf(field)];
    const own: Row[] = !nested || accepts(field, true) ? [[key, describe(field)]] : [];
    return [...own, ...(nested ? rowsOf(nested, key) : [])];
  });
}

function table(title: string, rows: Row[]): string {
  const help = Object.assign(new Help(), { helpWidth: Math.min(process.stdout.columns || 120, 120) });
  const width = Math.max(...rows.map(([flag]) => flag.length));
  return [title, ...rows.map(([flag, text]) => help.formatItem(flag, width, text, help))].join("\n");
}

const recipeFlags = () => rowsOf(recipeSchema, "").map(([key, text]): Row => [`--${key}`, text]);

export const recipeHelp = (): string => `
${table("Recipe keys, each of which is also a flag:", recipeFlags())}

Examples:
  --trainer.max_steps 20               set a key
  --optimizer SGD --optimizer.lr 0.1   choose a class and set its init_args
  --trainer.callbacks+=EarlyStopping   add to a list
  --model.help CausalLM                list the init_args of a class`;

/** The options of one class, built in or the user's. */
export async function classHelp(classPath: string, flag: string): Promise<string> {
  const { type } = await findClass({ value: classPath, origin: commandLine() }, flag);
  const schema = optionsOf(type);
  if (!schema) return `${type.name} declares no options, so its init_args reach it as written, in camelCase.`;
  const rows = rowsOf(schema, "");
  return rows.length > 0 ? table(`init_args of ${type.name}:`, rows) : `${type.name} has no init_args.`;
}
