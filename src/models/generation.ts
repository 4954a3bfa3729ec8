import * as tf from "@tensorflow/tfjs";
import type { z } from "zod";
import type { ChatMessage, Tokenizer } from "../data/index.js";
import { TextStream } from "../data/text-stream.js";
import { shardingOf } from "../distributed/tensor-parallel/sharding.js";
import { enterEvalMode } from "../nn/modes.js";
import { UsageError, warnOnce } from "../support/errors.js";
import { parseOptions } from "../support/options.js";
import { DecoderCache } from "./decoder-cache.js";
import { contextLengthOf, type LanguageModel } from "./decoder.js";
import { MAX_NEW_TOKENS, sampleToken, samplingOptions, type SamplingOptions } from "./sampling.js";
import { logitsProcessor, type TokenRules } from "./token-rules.js";

export type Prompt = string | readonly ChatMessage[] | ArrayLike<number>;

export interface Completion {
  /** The new text, without the prompt. It is empty for a prompt of ids. */
  text: string;
  /** The new ids, without the end token. */
  ids: number[];
  promptTokens: number;
  finishReason: "end_token" | "stop" | "length";
}

/** What a model brings to a generation. The caller's options win over it. */
export interface GenerationDefaults {
  endTokens: readonly number[];
  /** Whether to take the likeliest token unless the caller sets a sampling option. */
  isGreedy: boolean;
  /** The most tokens, with the prompt's, where neither the model nor the caller sets maxNewTokens. */
  maxLength?: number;
  rules?: TokenRules;
  options: SamplingOptions;
}

type Settings = z.output<typeof samplingOptions> & TokenRules & Pick<GenerationDefaults, "endTokens">;

function defaultLength({ options, maxLength }: GenerationDefaults, promptTokens: number): number | undefined {
  if (options.maxNewTokens !== undefined || maxLength === undefined) return options.maxNewTokens;
  if (promptTokens < maxLength) return maxLength - promptTokens;
  throw new UsageError(
    `The prompt has ${promptTokens} tokens, and the model's max_length is ${maxLength}. Set maxNewTokens to go past it.`,
  );
}

function settingsFor(
  options: SamplingOptions | undefined,
  defaults: GenerationDefaults,
  promptTokens: number,
): Settings {
  const given = parseOptions("generate", samplingOptions, options);
  const asksToSample = [given.topK, given.topP, given.minP, given.seed].some((value) => value !== undefined);
  const temperature = defaults.isGreedy && !asksToSample ? 0 : (defaults.options.temperature ?? 1);
  const chosen = Object.entries(given).filter(([, value]) => value !== undefined);
  const length = options?.maxNewTokens ?? defaultLength(defaults, promptTokens) ?? given.maxNewTokens;
  return {
    ...defaults.rules,
    ...defaults.options,
    temperature,
    ...Object.fromEntries(chosen),
    maxNewTokens: Math.min(length, MAX_NEW_TOKENS),
    endTokens: given.ignoreEos ? [] : defaults.endTokens,
  } as Settings;
}

export const isTextPrompt = (prompt: Prompt): prompt is string | readonly ChatMessage[] =>
  typeof prompt === "string" || (Array.isArray(prompt) && typeof prompt[0] === "object");

function encodePrompt(prompt: Prompt, tokenizer: Tokenizer): number[] {
  if (!isTextPrompt(prompt)) return Array.from(prompt ?? []);
  if (typeof prompt === "string") return Array.from(tokenizer.encode(prompt, { addSpecialTokens: true }));
  if (tokenizer.applyChatTemplate) return Array.from(tokenizer.encode(tokenizer.applyChatTemplate(prompt)));
  throw new UsageError("This model's tokenizer has no chat template. Give a plain prompt instead.");
}

function checkPrompt(ids: number[], vocabulary: number): void {
  if (ids.length === 0) throw new UsageError("generate needs a prompt: a text, or an array with at least one id.");
  const at = ids.findIndex((id) => !Number.isInteger(id) || id < 0 || id >= vocabulary);
  if (at < 0) return;
  throw new UsageError(
    `generate got the token id ${ids[at]}, but config.vocab_size allows 0 to ${vocabulary - 1}. Match it to the tokenizer.`,
  );
}

/** Reads `unread` into the cache. Only its last position goes through the head. */
function lastLogits({ model, lm_head: head }: LanguageModel, unread: number[], cache: DecoderCache): tf.Tensor {
  const hidden = model.forward(tf.tensor2d(unread, [1, unread.length], "int32"), cache);
  return head.forward(unread.length > 1 ? tf.slice(hidden, [0, unread.length - 1, 0], [1, 1, -1]) : hidden);
}

/** Continues `prompt` with ids below `vocabulary`, up to `maxNewTokens` of them. */
function* nextTokens(
  model: LanguageModel,
  prompt: number[],
  vocabulary: number,
  settings: Settings,
): Generator<number> {
  const { maxNewTokens, temperature, contextLength = contextLengthOf(model.config) } = settings;
  const ownDraws = tf.tidy(() => tf.randomUniform([maxNewTokens], 0, 1, "float32", settings.seed).dataSync());
  // The ranks of a split model must choose the same tokens.
  const draws = shardingOf(model)?.group.allGatherValues(ownDraws)[0] ?? ownDraws;
  const ids = [...prompt];
  const applyRules = logitsProcessor(settings, prompt.length, settings.endTokens);

  function choose(all: tf.Tensor, draw: number): number {
    const logits = vocabulary < all.size ? tf.slice(all, [0, 0, 0], [1, 1, vocabulary]) : all;
    if (temperature === 0 && !applyRules) return tf.argMax(logits, -1).dataSync()[0];
    const values = logits.dataSync<"float32">();
    applyRules?.(values, ids);
    return sampleToken(values, draw, settings);
  }

  if (prompt.length > contextLength) {
    warnOnce(`The prompt is longer than the context length, so only its last ${contextLength} tokens are read.`);
  }
  const cache = new DecoderCache();
  const leaveEvaluation = enterEvalMode(model);
  try {
    let unread = prompt.slice(-contextLength);
    for (const draw of draws) {
      if (cache.length >= contextLength) {
        // Cached keys are tied to their positions, so the newer half is read again from the start.
        cache.clear();
        unread = ids.slice(-Math.ceil(contextLength / 2));
      }
      const id = tf.tidy(() => choose(lastLogits(model, unread, cache), draw));
      ids.push(id);
      unread = [id];
      yield id;
    }
  } finally {
    cache.clear();
    leaveEvaluation();
  }
}

/** Yields text as it is written, and returns the whole. */
export function* complete(
  model: LanguageModel & { tokenizer: Tokenizer },
  prompt: Prompt,
  options: SamplingOptions | undefined,
  defaults: GenerationDefaults,
): Generator<string, Completion> {
  const { tokenizer, config } = model;
  const ids = encodePrompt(prompt, tokenizer);
  checkPrompt(ids, config.vocab_size);
  const settings = settingsFor(options, defaults, ids.length);
  const isText = isTextPrompt(prompt);
  const stream = isText || settings.stop ? new TextStream(tokenizer, ids, settings.stop) : undefined;
  if (options?.stop && !isText) throw new UsageError("generate: stop needs a prompt of text, not of ids.");
  const result: Completion = { text: "", ids: [], promptTokens: ids.length, finishReason: "length" };
  function* write(piece = ""): Generator<string> {
    if (!isText || piece === "") return;
    result.text += piece;
    yield piece;
  }
  // A padded vocabulary has ids that no text maps to.
  const vocabulary = isText ? Math.min(tokenizer.vocabSize, config.vocab_size) : config.vocab_size;
  let isEnded = false;
  for (const id of nextTokens(model, ids, vocabulary, settings)) {
    isEnded = settings.endTokens.includes(id);
    if (isEnded) break;
    result.ids.push(id);
    yield* write(stream?.push(id));
    if (stream?.isStopped) break;
  }
  yield* write(stream?.end());
  return { ...result, finishReason: stream?.isStopped ? "stop" : isEnded ? "end_token" : "length" };
}

/** Runs a generation to its end. */
export function finish(pieces: Generator<string, Completion>, onText?: (piece: string) => void): Completion {
  for (;;) {
    const { done, value } = pieces.next();
    if (done) return value;
    onText?.(value);
  }
}

/** A model may write control characters, which would act on a terminal. */
export const withoutControlCharacters = (text: string): string => text.replace(/(?![\n\t])\p{Cc}/gu, "\uFFFD");
