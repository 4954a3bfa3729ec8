import { existsSync } from "node:fs";
import { join } from "node:path";
import { z } from "zod";
import { readJsonObject } from "../../io/json.js";
import { warnOnce } from "../../support/errors.js";
import { parseOptions } from "../../support/options.js";
import type { GenerationDefaults } from "../generation.js";
import { samplingOptions } from "../sampling.js";
import { CONFIG_FILE, GENERATION_FILE } from "./folder.js";

const { temperature, topK, topP, minP, repetitionPenalty } = samplingOptions.shape;

const generationSchema = z.looseObject({
  eos_token_id: z.union([z.int(), z.array(z.int())]).nullish(),
  do_sample: z.boolean().nullish(),
  temperature: temperature.nullable(),
  top_k: topK.nullable(),
  top_p: topP.nullable(),
  min_p: minP.nullable(),
  repetition_penalty: repetitionPenalty.nullable(),
});

/** Ways of decoding that we lack, each with the value that turns it off. */
const NOT_APPLIED = {
  num_beams: 1,
  no_repeat_ngram_size: 0,
  typical_p: 1,
  penalty_alpha: 0,
  min_length: 0,
  min_new_tokens: 0,
  bad_words_ids: null,
  suppress_tokens: null,
  sequence_bias: null,
  stop_strings: null,
};

/** A folder's end tokens and sampling defaults. As in transformers, config.json stands in for a missing file. */
export function readGenerationDefaults(folder: string): GenerationDefaults {
  const path = join(folder, existsSync(join(folder, GENERATION_FILE)) ? GENERATION_FILE : CONFIG_FILE);
  const saved = parseOptions(path, generationSchema, readJsonObject(path));
  for (const [key, off] of Object.entries(NOT_APPLIED)) {
    if ((saved[key] ?? off) !== off)
      warnOnce(`${path} sets ${key}, which is not supported. Text is generated without it.`);
  }
  const { top_k: topK, top_p: topP, min_p: minP, repetition_penalty: repetitionPenalty, temperature } = saved;
  const given = Object.entries({ temperature, topK, topP, minP, repetitionPenalty });
  return {
    endTokens: [saved.eos_token_id ?? []].flat(),
    isGreedy: !saved.do_sample,
    options: Object.fromEntries(given.filter(([, value]) => typeof value === "number")),
  };
}
