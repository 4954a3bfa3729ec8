/** The stored description of a model's quantized weights. Their data fields are ordinary tensors beside it. */
import type * as tf from "@tensorflow/tfjs";
import { z } from "zod";
import { namedLinearLayers } from "../../nn/linear-layers.js";
import type { Model } from "../../nn/parts.js";
import { UsageError } from "../../support/errors.js";
import { quantizedWeightOf, weightNameOf } from "./layers.js";
import { buildQuantized, fieldSuffix, type QuantizedTensor } from "./quantized-tensor.js";
import { registeredType } from "./registry.js";

const METADATA_KEY = "trencadis.quantization";
const VERSION = 1;

const entrySchema = z.strictObject({
  type: z.string(),
  shape: z.tuple([z.int().positive(), z.int().positive()]),
  attributes: z.record(z.string(), z.unknown()),
  /** The other names of a tied weight. */
  aliases: z.array(z.string()).optional(),
});
const manifestSchema = z.object({ version: z.literal(VERSION), weights: z.record(z.string(), entrySchema) });

export type ManifestEntry = z.output<typeof entrySchema>;
export type Manifest = z.output<typeof manifestSchema>;

/** Puts `subject` before the message of any usage error. */
export function explaining<T>(subject: string, action: () => T): T {
  try {
    return action();
  } catch (error) {
    if (!(error instanceof UsageError)) throw error;
    throw new UsageError(`${subject}: ${error.message.replace(/(?<![.?])$/, ".")}`, { cause: error });
  }
}

/** The manifest of a model, as safetensors metadata. */
export function metadataOf(model: Model): Record<string, string> {
  const entries = new Map<QuantizedTensor, [string, ManifestEntry]>();
  for (const [path, layer] of namedLinearLayers(model)) {
    const [name, weight] = [weightNameOf(path, layer), quantizedWeightOf(layer)];
    if (!weight) continue;
    const { type, shape, attributes } = weight;
    // What could not be loaded again is refused now, while the original is still at hand.
    if (explaining(`Cannot save "${name}"`, () => registeredType(type.typeName)) !== type) {
      throw new UsageError(`Cannot save "${name}": give ${type.name} a typeName of its own, and register it.`);
    }
    const first = entries.get(weight)?.[1];
    if (first) (first.aliases ??= []).push(name);
    else entries.set(weight, [name, { type: type.typeName, shape, attributes }]);
  }
  return { [METADATA_KEY]: JSON.stringify({ version: VERSION, weights: Object.fromEntries(entries.values()) }) };
}

function parseOrNull(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    return null;
  }
}

/** The manifest in a file's metadata, if there is one. Every type in it is registered. */
export function manifestIn(metadata: Readonly<Record<string, string>>): Manifest | undefined {
  if (metadata[METADATA_KEY] === undefined) return undefined;
  const value = parseOrNull(metadata[METADATA_KEY]);
  const { version } = Object(value) as { version?: unknown };
  if (typeof version === "number" && version > VERSION) {
    throw new UsageError(`its quantized weights have format version ${version}. Upgrade Trencadis to read them`);
  }
  const result = manifestSchema.safeParse(value);
  if (!result.success) {
    const place = result.error.issues[0].path.join(".") || "its start";
    throw new UsageError(`its list of quantized weights is damaged at ${place}. Save the model again`);
  }
  for (const { type } of Object.values(result.data.weights)) registeredType(type);
  return result.data;
}

/** The stored name of each data field of the weight `name`. */
export function storedNames(name: string, entry: ManifestEntry): Record<string, string> {
  const type = registeredType(entry.type);
  return Object.fromEntries(Object.keys(type.dataFields).map((field) => [field, name + fieldSuffix(type, field)]));
}

/** `read` gives a new tensor for a stored name. */
export function readQuantized(name: string, entry: ManifestEntry, read: (name: string) => tf.Tensor): QuantizedTensor {
  const Type = registeredType(entry.type);
  return buildQuantized(() => {
    const fields = Object.entries(storedNames(name, entry)).map(([field, stored]) => [field, read(stored)]);
    const build = () => new Type(entry.shape, Object.fromEntries(fields) as never, entry.attributes as never);
    return explaining(`"${name}"`, build);
  });
}
