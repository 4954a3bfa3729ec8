/** Questions about zod schemas. They go by `def.type`, because a user's class may bring its own copy of zod. */
import type { z } from "zod";
import type { ResolveOptions } from "../../models/hub/index.js";

type Def = { type: string; innerType?: z.ZodType; in?: z.ZodType; out?: z.ZodType; getter?: () => z.ZodType };

const defOf = (schema: z.ZodType) => schema.def as Def;

function innerOf(schema: z.ZodType): z.ZodType | undefined {
  const def = defOf(schema);
  if (def.type === "pipe") return defOf(def.in!).type === "transform" ? def.out : def.in;
  return def.innerType ?? def.getter?.();
}

/** The schema itself, everything it wraps, and the members of its unions. */
function layersOf(schema: z.ZodType): z.ZodType[] {
  const inner = innerOf(schema);
  const members = defOf(schema).type === "union" ? ((schema as z.ZodUnion).options as z.ZodType[]) : [];
  return [schema, ...(inner ? [inner] : members).flatMap(layersOf)];
}

/** The kinds of value that a schema takes, without wrappers such as `optional` and `default`. */
export const alternativesOf = (schema: z.ZodType): z.ZodType[] =>
  layersOf(schema).filter((layer) => !innerOf(layer) && defOf(layer).type !== "union");

const ofType = (schema: z.ZodType, type: string) => alternativesOf(schema).filter((one) => defOf(one).type === type);

export const objectsOf = (schema: z.ZodType) => ofType(schema, "object") as z.ZodObject[];

export const elementOf = (schema: z.ZodType) =>
  (ofType(schema, "array")[0] as z.ZodArray<z.ZodType> | undefined)?.element;

/** A custom check that passes anything, as `z.custom()` does, is taken to want an instance. */
export const isFunction = (one: z.ZodType): boolean =>
  ["custom", "function"].includes(defOf(one).type) && accepts(one, () => {}) && !accepts(one, {});

export const takesFunction = (schema: z.ZodType): boolean => alternativesOf(schema).some(isFunction);

export const takesInstance = (schema: z.ZodType): boolean => ofType(schema, "custom").some((one) => !isFunction(one));

export const isPath = (schema: z.ZodType): boolean => layersOf(schema).some((layer) => layer.meta()?.path === true);

/** For an option that also takes a name on the hub: which of that model's files it needs. */
export const hubFilesOf = (schema: z.ZodType) =>
  layersOf(schema)
    .find((layer) => layer.meta()?.hub)
    ?.meta()?.hub as ResolveOptions["files"];

export const descriptionOf = (schema: z.ZodType): string | undefined =>
  layersOf(schema).find((layer) => layer.description)?.description;

export function defaultOf(schema: z.ZodType): unknown {
  const layer = layersOf(schema).find((one) => ["default", "prefault"].includes(defOf(one).type));
  return (layer as z.ZodDefault | undefined)?.def.defaultValue;
}

export const accepts = (schema: z.ZodType, value: unknown): boolean => schema.safeParse(value).success;

/** The fixed values that a schema lists, such as the names of the precisions. */
export const choicesOf = (schema: z.ZodType): unknown[] => [
  ...ofType(schema, "enum").flatMap((one) => (one as z.ZodEnum).options),
  ...ofType(schema, "literal").flatMap((one) => [...(one as z.ZodLiteral).values]),
];

/** Whether keys beyond the listed ones are passed on, as those of a Hugging Face config are. */
export const isOpen = ({ def }: z.ZodObject): boolean =>
  def.catchall !== undefined && defOf(def.catchall as z.ZodType).type !== "never";

export const fieldsOf = (object: z.ZodObject) => object.shape as Record<string, z.ZodType>;

const KINDS: Record<string, string> = {
  number: "a number",
  string: "text",
  boolean: "true or false",
  array: "a list",
  tuple: "a list",
  object: "a mapping",
  record: "a mapping",
  custom: "a class",
};

/** What a schema takes, in words. */
export function expectationOf(schema: z.ZodType): string {
  const kindOf = (one: z.ZodType) => {
    if (isFunction(one)) return "a function, as ./file.ts#name";
    if (defOf(one).type === "string" && hubFilesOf(schema)) return "a hub name or a folder";
    return defOf(one).type === "string" && isPath(schema) ? "a path" : (KINDS[defOf(one).type] ?? []);
  };
  const kinds = alternativesOf(schema).flatMap(kindOf);
  return [...new Set([...choicesOf(schema).map(String), ...kinds])].join(" | ") || "any value";
}
