/** The JSON Schema that editors use to complete and check recipes. `npm run schema` writes it to recipes/. */
import { z } from "zod";
import { BUILT_IN_CLASSES, builtInsFor, optionsOf } from "./recipe/classes.js";
import {
  alternativesOf,
  defaultOf,
  descriptionOf,
  elementOf,
  fieldsOf,
  isFunction,
  isOpen,
  objectsOf,
} from "./recipe/schema.js";
import { recipeSchema } from "./recipe/sections.js";
import { snakeCase } from "./recipe/setting.js";

type Json = Record<string, unknown>;

const USER_CLASS = { type: "string", pattern: "#.", description: "A class of your own: ./file.ts#Export" };
const USER_FUNCTION = { type: "string", pattern: "#.", description: "A function of your own: ./file.ts#name" };

/** Each built-in class is described once, however many options take it. */
class SchemaWriter {
  readonly definitions: Record<string, Json> = {};

  private argumentsOf(name: string): Json {
    if (!(name in this.definitions)) {
      this.definitions[name] = {};
      this.definitions[name] = this.object(optionsOf(BUILT_IN_CLASSES.get(name)!)!);
    }
    return { $ref: `#/definitions/${name}` };
  }

  private classSlot(slot: z.ZodType): Json[] {
    const names = builtInsFor(slot);
    const classPath = names.length > 0 ? { anyOf: [{ enum: names }, USER_CLASS] } : USER_CLASS;
    const byClass = names.map((name) => ({
      if: { properties: { class_path: { const: name } }, required: ["class_path"] },
      then: { properties: { init_args: this.argumentsOf(name) } },
    }));
    const properties = { class_path: classPath, init_args: { type: "object" } };
    return [classPath, { type: "object", properties, ...(names.length > 0 && { allOf: byClass }) }];
  }

  private alternative(schema: z.ZodType): Json[] {
    const [[object], element] = [objectsOf(schema), elementOf(schema)];
    if (object) return [this.object(object)];
    if (element) return [{ type: "array", items: this.field(element) }];
    if (isFunction(schema)) return [USER_FUNCTION];
    if (schema.def.type === "custom") return this.classSlot(schema);
    const json: Json = { ...z.toJSONSchema(schema, { target: "draft-7", io: "input", unrepresentable: "any" }) };
    for (const key of ["$schema", "path", "description"]) delete json[key];
    return [json];
  }

  private field(schema: z.ZodType): Json {
    const distinct = new Map(
      alternativesOf(schema)
        .flatMap((one) => this.alternative(one))
        .map((json) => [JSON.stringify(json), json]),
    );
    const forms = [...distinct.values()];
    const form = forms.length === 1 ? forms[0] : { anyOf: forms };
    return { description: descriptionOf(schema), default: defaultOf(schema), ...form };
  }

  /** Nothing is required, because a file may be one of several that are merged. */
  object(schema: z.ZodObject): Json {
    const fields = Object.entries(fieldsOf(schema));
    if (isOpen(schema)) {
      return { type: "object", properties: Object.fromEntries(fields.map(([name, one]) => [name, this.field(one)])) };
    }
    const properties = Object.fromEntries(fields.map(([name, field]) => [snakeCase(name), this.field(field)]));
    // Editors offer snake_case, and let camelCase and the appending "callbacks+" pass.
    const alsoValid = fields.flatMap(([name, field]) => [
      ...(name === snakeCase(name) ? [] : [name]),
      ...(elementOf(field) ? [`${snakeCase(name)}\\+`] : []),
    ]);
    const patternProperties = alsoValid.length > 0 ? { [`^(${alsoValid.join("|")})$`]: {} } : undefined;
    return { type: "object", properties, patternProperties, additionalProperties: false };
  }
}

export function recipeJsonSchema(): Json {
  const writer = new SchemaWriter();
  const root = writer.object(recipeSchema);
  const header = { $schema: "http://json-schema.org/draft-07/schema#", title: "Trencadis recipe" };
  return JSON.parse(JSON.stringify({ ...header, ...root, definitions: writer.definitions }));
}
