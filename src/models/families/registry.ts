import { z } from "zod";
import { UsageError } from "../../support/errors.js";
import { nearestName, parseOptions } from "../../support/options.js";
import { TASKS, type Family } from "./family.js";

const registered = new Map<string, Family>();

const name = z.string().min(1);
const method = z.custom((value) => typeof value === "function", "expected a function");
const pattern = z.instanceof(RegExp).optional();
const head = z.strictObject({ architecture: name, build: method, forward: method, shardRules: z.any().optional() });
const familySchema = z.strictObject({
  modelType: name,
  input: z.enum(["text", "image"]),
  config: z.custom((value) => typeof Object(value).extend === "function", "expected z.object({ ... }) from zod 4"),
  completeConfig: method.optional(),
  fileDefaults: z.looseObject({}).optional(),
  configToSave: method.optional(),
  aliases: z.record(name, name).optional(),
  settings: method.optional(),
  maxLength: method.optional(),
  backbone: z.strictObject({ architecture: name, field: name, build: method, optional: z.array(name).optional() }),
  heads: z.partialRecord(z.enum(TASKS), head),
  weights: z
    .strictObject({ rename: method.optional(), ignored: pattern, transposed: pattern, extra: method.optional() })
    .optional(),
  shardRules: method.optional(),
  gguf: method.optional(),
  tiny: z.looseObject({}),
});

/** Makes a kind of model known to `AutoModel` and to every task for which it has a head. A later entry wins. */
export function registerFamily<Config>(family: Family<Config>): void {
  parseOptions("registerFamily", familySchema, family);
  registered.set(family.modelType, family as unknown as Family);
}

export const families = (): Family[] => [...registered.values()];

/** The family of a config. One that names none is of the first that was registered. */
export function familyOf(config: { model_type?: unknown }, owner = "config"): Family {
  const types = [...registered.keys()];
  const type = config.model_type ?? types[0];
  const family = registered.get(type as string);
  if (family) return family;
  const nearest = typeof type === "string" && nearestName(type.slice(0, 80), types);
  throw new UsageError(
    `${owner}: model_type ${JSON.stringify(type)} is not supported. ${nearest ? `Did you mean "${nearest}"? ` : ""}` +
      `The families are ${types.join(", ")}, and registerFamily adds another.`,
  );
}
