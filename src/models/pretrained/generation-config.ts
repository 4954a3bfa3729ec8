import { existsSync } from "node:fs";
import { join } from "node:path";
import { z } from "zod";
import { readJsonObject } from "../../io/json.js";
import { warnOnce } from "../../support/errors.js";
import { parseOptions } from "../../support/options.js";
import type { GenerationDefaults } from "../generation.js";
import { samplingOptions } from "../sampling.js";
import type { TokenRules } from "../token-rules.js";
import { CONFIG_FILE, GENERATION_FILE } from "./folder.js";

const ids = z.array(z.int().nonnegative());
const count = z.int().nonnegative().nullish();

export const generationSchema = z.looseObject({
  bos_token_id: z.unknown().optional(),
  pad_token_id: z.unknown().optional(),
  eos_token_id: z.union([z.int(), z.array(z.int())]).nullish(),
  do_sample: z.boolean().nullish(),
  temperature: z.number().nonnegative().nullish(),
  // Files for other runtimes turn these off with values that transformers refuses only when it samples.
  top_k: z.int().nullish(),
  top_p: z.number().nullish(),
  min_p: samplingOptions.shape.minP.nullable(),
  repetition_penalty: samplingOptions.shape.repetitionPenalty.nullable(),
  no_repeat_ngram_size: count,
  max_new_tokens: count,
  max_length: count,
  min_new_tokens: count,
  min_length: count,
  stop_strings: z.union([z.string().min(1), z.array(z.string().min(1))]).nullish(),
  suppress_tokens: ids.nullish(),
  begin_suppress_tokens: ids.nullish(),
  bad_words_ids: z.array(ids.min(1)).nullish(),
  sequence_bias: z.array(z.tuple([ids.min(1), z.number()])).nullish(),
});

/** The keys of a generation_config.json, as they were saved. */
export type GenerationConfig = z.output<typeof generationSchema>;

/** transformers samples among this many tokens unless the file says otherwise. */
const DEFAULT_TOP_K = 50;

/** Ways of decoding that we lack, each with the value that turns it off. */
const NOT_APPLIED: Record<string, unknown> = {
  num_beams: 1,
  num_beam_groups: 1,
  num_return_sequences: 1,
  penalty_alpha: 0,
  typical_p: 1,
  top_h: null,
  epsilon_cutoff: 0,
  eta_cutoff: 0,
  guidance_scale: 1,
  encoder_repetition_penalty: 1,
  encoder_no_repeat_ngram_size: 0,
  exponential_decay_length_penalty: null,
  forced_bos_token_id: null,
  forced_eos_token_id: null,
  force_words_ids: null,
  constraints: null,
  dola_layers: null,
  token_healing: false,
  watermarking_config: null,
  max_time: null,
};

/** Notes, settings for speed, and those that count only in a beam search, which has its own warning. */
const WITHOUT_EFFECT = new RegExp(
  "^(_.*|.*_version|output_.*|.*cache.*|.*compile.*|.*assistant.*|return_dict_in_generate|decoder_start_token_id|" +
    "prompt_lookup_num_tokens|max_matching_ngram_size|target_lookbehind|prefill_chunk_size|low_memory|attn_implementation|" +
    "renormalize_logits|remove_invalid_values|length_penalty|early_stopping|diversity_penalty|chat_format|trust_remote_code)$",
);

const isImplemented = (key: string): boolean => Object.hasOwn(generationSchema.shape, key);

/** A folder's generation_config.json. As in transformers, config.json stands in for a missing file. */
export function readGenerationConfig(folder: string): GenerationConfig {
  const hasFile = existsSync(join(folder, GENERATION_FILE));
  const path = join(folder, hasFile ? GENERATION_FILE : CONFIG_FILE);
  const entries = Object.entries(readJsonObject(path)).filter(
    ([key]) => hasFile || isImplemented(key) || Object.hasOwn(NOT_APPLIED, key),
  );
  for (const [key, value] of entries) {
    if (value === null || value === NOT_APPLIED[key] || isImplemented(key) || WITHOUT_EFFECT.test(key)) continue;
    warnOnce(`${path} sets ${key}, which is not supported. Text is generated without it.`);
  }
  return parseOptions(path, generationSchema, Object.fromEntries(entries));
}

export const endTokensOf = (config: GenerationConfig): number[] => [config.eos_token_id ?? []].flat();

/** The same config, which also stops at `endTokens`. */
export function withEndTokens(config: GenerationConfig, endTokens: readonly number[]): GenerationConfig {
  const all = [...new Set([...endTokensOf(config), ...endTokens])];
  return all.length === 0 ? config : { ...config, eos_token_id: all.length === 1 ? all[0] : all };
}

function rulesOf(config: GenerationConfig): TokenRules {
  const isEndToken = (word: number[]) => word.length === 1 && endTokensOf(config).includes(word[0]);
  const words = (config.bad_words_ids ?? []).filter((word) => !isEndToken(word));
  const banned = [...words, ...(config.suppress_tokens ?? []).map((id) => [id])];
  return {
    biases: [...(config.sequence_bias ?? []), ...banned.map((word): [number[], number] => [word, -Infinity])],
    bannedFirst: config.begin_suppress_tokens ?? [],
    minLength: config.min_length ?? 0,
  };
}

export function generationDefaults(config: GenerationConfig): GenerationDefaults {
  const options = {
    temperature: config.temperature,
    topK: Math.max(0, config.top_k ?? (config.do_sample ? DEFAULT_TOP_K : 0)),
    topP: config.top_p,
    minP: config.min_p,
    repetitionPenalty: config.repetition_penalty,
    noRepeatNgramSize: config.no_repeat_ngram_size,
    maxNewTokens: config.max_new_tokens,
    minNewTokens: config.min_new_tokens,
    stop: config.stop_strings && [config.stop_strings].flat(),
  };
  return {
    endTokens: endTokensOf(config),
    isGreedy: !config.do_sample,
    maxLength: config.max_length ?? undefined,
    rules: rulesOf(config),
    options: Object.fromEntries(Object.entries(options).filter(([, value]) => value !== null && value !== undefined)),
  };
}
