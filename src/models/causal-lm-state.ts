/** What a checkpoint holds of a CausalLM beside its weights, so that it can be built again without its recipe. */
import { z } from "zod";
import { ByteTokenizer, PretrainedTokenizer, type Tokenizer } from "../data/index.js";
import { Float8DynamicActivationFloat8WeightConfig, Float8WeightOnlyConfig } from "../quantization/index.js";
import type { QuantizationConfig } from "../quantization/index.js";
import { loraOptions } from "../quantization/lora/adapters.js";
import type { State } from "../support/state.js";
import { generationSchema } from "./pretrained/generation-config.js";
import { dtypeSchema } from "./pretrained/saved-weights.js";

const QUANTIZATIONS = { Float8WeightOnlyConfig, Float8DynamicActivationFloat8WeightConfig };
const record = z.record(z.string(), z.unknown());

const blueprintSchema = z.object({
  config: record,
  generation: generationSchema.optional(),
  /** Undefined for bytes. */
  tokenizer: z.custom<State>().optional(),
  /** Where the frozen weights come from, if they are under adapters or quantized. */
  base: z.object({ pretrained: z.string(), revision: z.string().optional(), dtype: dtypeSchema.optional() }).optional(),
  quantization: z
    .object({ kind: z.enum(Object.keys(QUANTIZATIONS) as (keyof typeof QUANTIZATIONS)[]), options: record })
    .optional(),
  adapters: z.record(z.string(), loraOptions.pick({ rank: true, alpha: true, dropout: true })),
  /** What trains in full beside the adapters. */
  unfrozen: z.array(z.string()),
});

export type Blueprint = z.output<typeof blueprintSchema>;

export const STATE_VERSION = 1;

export const stateSchema = z.object({
  version: z.literal(STATE_VERSION, "it was saved by a newer Trencadis").optional(),
  longestSequence: z.number().nullish(),
  endTokens: z.array(z.int()).default([]),
  /** Absent where the model has parts that only the user's code can make. */
  blueprint: blueprintSchema.nullish(),
});

type Parts = Omit<Blueprint, "tokenizer" | "quantization"> & {
  tokenizer: Tokenizer;
  quantization?: QuantizationConfig | null;
};

export function toBlueprint({ tokenizer, quantization, ...rest }: Parts): Blueprint | undefined {
  const kind = Object.entries(QUANTIZATIONS).find(([, type]) => quantization?.constructor === type)?.[0];
  const isBytes = tokenizer instanceof ByteTokenizer && tokenizer.decode === ByteTokenizer.prototype.decode;
  if ((quantization && !kind) || !(isBytes || tokenizer instanceof PretrainedTokenizer)) return undefined;
  const described = { ...rest, quantization: kind && { kind, options: Reflect.get(quantization!, "settings") } };
  // A checkpoint would turn each undefined into a null.
  const plain = JSON.parse(JSON.stringify(described)) as Blueprint;
  return tokenizer instanceof PretrainedTokenizer ? { ...plain, tokenizer: tokenizer.toState() } : plain;
}

/** The options of a CausalLM with the same layers, but for its adapters. */
export function optionsOf({ config, base, tokenizer, quantization }: Blueprint) {
  const shared = { tokenizer: tokenizer && PretrainedTokenizer.fromState(tokenizer) };
  if (!base) return { ...shared, config };
  return {
    ...shared,
    ...base,
    quantization: quantization && new QUANTIZATIONS[quantization.kind](quantization.options),
  };
}
