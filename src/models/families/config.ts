/** What the configs of all families have in common. */
import { z } from "zod";
import { isRecord } from "../../io/json.js";
import { UsageError } from "../../support/errors.js";
import { parseOptions } from "../../support/options.js";
import type { State } from "../../support/state.js";
import type { Family, ModelConfig, Task } from "./family.js";
import { families, familyOf } from "./registry.js";

const MAX_LAYERS = 1024;
const MAX_LABELS = 1_000_000;

export const size = (meaning: string) => z.int().positive().describe(meaning);
export const depth = (meaning: string) => z.int().positive().max(MAX_LAYERS).describe(meaning);
export const dropoutRate = (meaning: string) => z.number().min(0).lt(1).describe(meaning);
export const epsilon = (value: number) => z.number().positive().default(value).describe("Added under a norm's root.");
export const initializerRange = z
  .number()
  .nonnegative()
  .default(0.02)
  .describe("Standard deviation of the initial weights.");

/** Keys whose presence or value cannot change a model's outputs. */
const withoutEffect = new WeakSet<z.ZodType>();

/** A key for which only one value is implemented. */
export function only<Value extends string | number | boolean | null>(value: Value) {
  const text = JSON.stringify(value);
  const schema = z.literal(value, `only ${text} is supported`).nullish().describe(`Only ${text} is supported.`);
  withoutEffect.add(schema);
  return schema;
}

const recordKey = z.unknown().optional().describe("Kept from config.json. It does not affect the model.");
withoutEffect.add(recordKey);

/** Keys that describe a file or a library, and change nothing that the model computes. */
export const recordKeys = <const Key extends string>(...keys: Key[]) =>
  Object.fromEntries(keys.map((key) => [key, recordKey])) as Record<Key, typeof recordKey>;

export const PROBLEM_TYPES = ["single_label_classification", "multi_label_classification", "regression"] as const;
export type ProblemType = (typeof PROBLEM_TYPES)[number];

export const COMMON_KEYS = {
  id2label: z
    .record(z.string(), z.union([z.string(), z.number(), z.boolean()]))
    .nullish()
    .describe("The name of each of a classifier's outputs, by its number."),
  num_labels: z
    .int()
    .nonnegative()
    .max(MAX_LABELS)
    .nullish()
    .describe("A classifier's outputs, if they have no names."),
  problem_type: z.enum(PROBLEM_TYPES).nullish().describe("What a classifier's outputs mean."),
  ...recordKeys("_name_or_path", "architectures", "bos_token_id", "chunk_size_feed_forward", "dtype", "eos_token_id"),
  ...recordKeys("label2id", "output_attentions", "output_hidden_states", "pad_token_id", "return_dict"),
  ...recordKeys("torch_dtype", "transformers_version", "use_cache"),
};

const schemas = new WeakMap<Family, z.ZodObject>();

/** Every key that a config of this family may have. */
export function schemaOf(family: Family): z.ZodObject {
  let schema = schemas.get(family);
  if (!schema) {
    const type = z.literal(family.modelType).default(family.modelType).describe("The model's family.");
    const own = family.config.shape;
    schemas.set(family, (schema = z.strictObject({ model_type: type, ...own, ...COMMON_KEYS, ...own })));
  }
  return schema;
}

/** For the options of a task: the configs of the families that have its head, each with these keys changed. */
export function configSchemaFor(
  task: Task,
  changes: z.ZodRawShape = {},
): z.ZodType<object & Partial<ModelConfig>, object & Partial<ModelConfig>> {
  const able = families().filter(({ heads }) => heads[task]);
  const distinct = able.filter((family, index) => able.findIndex(({ config }) => config === family.config) === index);
  const members = distinct.map((family) => {
    const types = able.filter(({ config }) => config === family.config).map(({ modelType }) => modelType);
    const type = z.enum(types).describe("The model's family.");
    const aliases = Object.entries(family.aliases ?? {}).map(([alias, key]) => [
      alias,
      z.any().optional().describe(`Another name for ${key}.`),
    ]);
    const isDefault = family === familyOf({});
    return schemaOf(family).extend({
      ...Object.fromEntries(aliases),
      ...changes,
      model_type: isDefault ? type.optional() : type,
    });
  });
  return z.discriminatedUnion("model_type", members as never) as never;
}

/** Checks a config against its family, and fills in the defaults. */
export function parseConfig(input: unknown, owner = "config"): ModelConfig {
  if (!isRecord(input)) throw new UsageError(`${owner} must be an object with the keys of a config.json.`);
  const family = familyOf(input, owner);
  const refuse = (problem: string): never => {
    throw new UsageError(`${owner}: ${problem}`);
  };
  const keys = Object.entries(input).map(([key, value]) => [family.aliases?.[key] ?? key, value]);
  const given = parseOptions(owner, schemaOf(family), Object.fromEntries(keys)) as ModelConfig;
  const ids = Object.keys(given.id2label ?? {});
  if (ids.some((id, index) => id !== String(index))) refuse(`the keys of id2label must be 0 to ${ids.length - 1}.`);
  return withAliases(family.completeConfig?.(given, refuse) ?? given);
}

/** Aliases can be read, and are not saved. */
export function withAliases(config: ModelConfig): ModelConfig {
  for (const [alias, key] of Object.entries(familyOf(config).aliases ?? {})) {
    Object.defineProperty(config, alias, { value: config[key], configurable: true });
  }
  return config;
}

/** The names of a classifier's outputs, in order. */
export function labelsOf(config: object): string[] {
  const { id2label: names, num_labels: count } = config as ModelConfig;
  return names ? Object.values(names).map(String) : Array.from({ length: count ?? 2 }, (_, id) => `LABEL_${id}`);
}

export const maxLengthOf = (config: ModelConfig): number => familyOf(config).maxLength?.(config) ?? Infinity;

const DROPOUT_KEY = /dropout|pdrop|drop_path/;

export const dropoutRatesOf = (config: ModelConfig): State =>
  Object.fromEntries(Object.entries(config).filter(([key, rate]) => DROPOUT_KEY.test(key) && rate));

/** The keys on which a model's outputs depend. */
export function settingsOf(config: ModelConfig): State {
  const family = familyOf(config);
  const matters = ([key]: [string, unknown]) => {
    const schema = family.config.shape[key] as z.ZodType | undefined;
    return schema && !withoutEffect.has(schema) && !DROPOUT_KEY.test(key) && key !== "initializer_range";
  };
  const keys = family.settings ? Object.entries(family.settings(config)) : Object.entries(config).filter(matters);
  const given = Object.fromEntries(keys.filter(([, value]) => value !== null));
  return JSON.parse(JSON.stringify({ model_type: config.model_type, ...given })) as State;
}

export function checkHeads(config: object, width: string, heads: string, refuse: (problem: string) => never): void {
  const [units, count] = [width, heads].map((key) => Reflect.get(config, key) as number);
  if (units % count !== 0) refuse(`${width} (${units}) is not a multiple of ${heads} (${count}). Change one.`);
}
