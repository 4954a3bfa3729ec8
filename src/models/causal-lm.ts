import * as tf from "@tensorflow/tfjs";
import { z } from "zod";
import { ByteTokenizer, type Batch, type Tokenizer } from "../data/index.js";
import { AdamW } from "../optim/index.js";
import { UsageError } from "../support/errors.js";
import { parseOptions } from "../support/options.js";
import type { Metrics, TrainerEvent } from "../trainer/events.js";
import type { Trainer } from "../trainer/trainer.js";
import { TrainingModule, type OptimizerConfig, type StepOutput } from "../trainer/training-module.js";
import { findOutOfRange, hasCountedLabel, IGNORED_LABEL } from "./labels.js";
import { llamaConfigSchema, type LlamaConfig } from "./llama-config.js";
import { nextTokenLoss, type LlamaDecoder } from "./decoder.js";
import { Llama } from "./llama.js";
import type { Layer } from "./parts.js";
import { sampleToken, samplingOptions, type SamplingOptions } from "./sampling.js";

function checkVocabulary(vocabulary: number, { vocabSize }: Tokenizer): void {
  if (vocabSize <= vocabulary) return;
  throw new UsageError(
    `CausalLM: config.vocab_size is ${vocabulary}, but the tokenizer has ${vocabSize} tokens. Set it to ${vocabSize}.`,
  );
}

/** Bytes, checked only when text is encoded: a model that is fed ids directly may have a smaller vocabulary. */
class FallbackTokenizer extends ByteTokenizer {
  constructor(private readonly vocabulary: number) {
    super();
  }

  override encode(text: string): number[] {
    checkVocabulary(this.vocabulary, this);
    return super.encode(text);
  }
}

const isTokenizer = (value: unknown): value is Tokenizer => {
  const { encode, decode, vocabSize } = Object(value) as Partial<Tokenizer>;
  return typeof encode === "function" && typeof decode === "function" && Number.isInteger(vocabSize);
};

/** A Llama that learns to predict the next token. Its parameters have the names of a bare `Llama`'s. */
export class CausalLM extends TrainingModule {
  static readonly options = z.strictObject({
    config: llamaConfigSchema
      .extend({ vocab_size: z.int().positive().optional().describe("By default, the tokenizer's: 256 for bytes.") })
      .describe("The keys of a Hugging Face config.json for Llama."),
    tokenizer: z
      .custom<Tokenizer>(isTokenizer, "expected a tokenizer, with encode, decode and vocabSize")
      .optional()
      .describe("Turns text into ids. By default, each byte is a token."),
    samplePrompt: z.string().min(1).optional().describe("When a fit ends, print how the model continues this text."),
    sampleTokens: samplingOptions.shape.maxNewTokens.describe("Length of that sample, in tokens."),
    sampleTemperature: z.number().nonnegative().default(0.8).describe("Temperature of that sample."),
    sampleTopK: z.int().positive().default(40).describe("That sample chooses among this many of the likeliest tokens."),
  });

  declare tokenizer: Tokenizer;
  readonly config: LlamaConfig;
  model: LlamaDecoder;
  lm_head: Layer;
  readonly #settings: z.output<typeof CausalLM.options>;
  #longestSeen?: number;
  #hasFinishedFit = false;

  constructor(options: z.input<typeof CausalLM.options>) {
    super();
    this.#settings = parseOptions("CausalLM", CausalLM.options, options);
    const { config, tokenizer, samplePrompt } = this.#settings;
    const vocabulary = config.vocab_size ?? (tokenizer ?? new ByteTokenizer()).vocabSize;
    this.tokenizer = tokenizer ?? new FallbackTokenizer(vocabulary);
    if (tokenizer || samplePrompt) checkVocabulary(vocabulary, this.tokenizer);
    const llama = new Llama({ ...config, vocab_size: vocabulary });
    this.config = llama.config;
    this.model = llama.model;
    this.lm_head = llama.lm_head;
  }

  /** Logits [batch, tokens, vocabulary] from int32 ids [batch, tokens]. */
  forward(ids: tf.Tensor): tf.Tensor {
    return tf.tidy(() => this.lm_head.forward(this.model.forward(ids)));
  }

  // The Trainer weights each batch by its counted labels, so accumulation and epoch means are per token.
  override trainingStep(batch: Batch): StepOutput {
    return this.#step("train_loss", batch);
  }

  override validationStep(batch: Batch): StepOutput {
    return this.#step("val_loss", batch);
  }

  override testStep(batch: Batch): StepOutput {
    return this.#step("test_loss", batch);
  }

  #step(lossName: string, { xs, ys }: Batch): StepOutput {
    if (ys?.dtype !== "int32" || xs?.dtype !== "int32" || !tf.util.arraysEqual(xs.shape, ys.shape)) {
      throw new UsageError("CausalLM needs batches { xs, ys } of int32 ids, both [batch, tokens], as TextData gives.");
    }
    this.#checkIds(xs);
    this.#checkIds(ys, IGNORED_LABEL);
    if (!hasCountedLabel(ys)) return null;
    const loss = nextTokenLoss(this, xs, ys);
    this.#longestSeen = Math.max(this.#longestSeen ?? 0, xs.shape[1] as number);
    this.log(lossName, loss, { progBar: true });
    return loss;
  }

  /** AdamW as language models usually take it: matrices decay, norms and biases do not. */
  override configureOptimizers(): OptimizerConfig {
    const parameters = this.parameters();
    const groups = [
      { parameters: parameters.filter(({ rank }) => rank > 1), weightDecay: 0.1 },
      { parameters: parameters.filter(({ rank }) => rank <= 1), weightDecay: 0 },
    ];
    return new AdamW(groups, { lr: 1e-3, betas: [0.9, 0.95] });
  }

  onValidationEnd({ trainer, metrics }: TrainerEvent<"validationEnd">): void {
    logPerplexity(trainer, metrics, metrics.val_loss);
  }

  onTestEnd({ trainer, metrics }: TrainerEvent<"testEnd">): void {
    logPerplexity(trainer, metrics, metrics.test_loss);
  }

  onFitEnd({ reason }: TrainerEvent<"fitEnd">): void {
    this.#hasFinishedFit = reason !== "interrupted";
  }

  /** The sample waits until here, so that the checkpoint is saved and the progress bar is closed first. */
  onTeardown({ trainer }: TrainerEvent<"teardown">): void {
    const { samplePrompt: prompt, sampleTokens, sampleTemperature, sampleTopK } = this.#settings;
    const isDue = this.#hasFinishedFit;
    this.#hasFinishedFit = false;
    if (!isDue || prompt === undefined) return;
    const options = { maxNewTokens: sampleTokens, temperature: sampleTemperature, topK: sampleTopK };
    const text = prompt + this.generate(prompt, { ...options, seed: trainer.globalStep });
    // An untrained model writes control characters, which would act on the terminal.
    if (trainer.isGlobalZero) console.error(`\nSample:\n${text.replace(/(?![\n\t])\p{Cc}/gu, "\uFFFD")}\n`);
  }

  /** Continues a text or a list of ids, and returns only the new part. It stops early at the tokenizer's end token. */
  generate(prompt: string, options?: SamplingOptions): string;
  generate(prompt: ArrayLike<number>, options?: SamplingOptions): number[];
  generate(prompt: string | ArrayLike<number>, options?: SamplingOptions): string | number[] {
    const settings = parseOptions("generate", samplingOptions, options);
    const { tokenizer } = this;
    const isText = typeof prompt === "string";
    const ids = Array.from(isText ? tokenizer.encode(prompt) : prompt);
    if (ids.length === 0) throw new UsageError("generate needs a prompt: a text, or an array with at least one id.");
    tf.tidy(() => this.#checkIds(tf.tensor1d(ids, "int32")));
    const promptLength = ids.length;
    // A model is poor at positions that it has never trained on.
    const context = settings.contextLength ?? this.#longestSeen ?? this.config.max_position_embeddings;
    const draws = tf.tidy(() => tf.randomUniform([settings.maxNewTokens], 0, 1, "float32", settings.seed).dataSync());
    for (const draw of draws) {
      // A padded vocabulary has ids that no text maps to.
      const logits = this.#nextLogits(ids.slice(-context)).subarray(0, isText ? tokenizer.vocabSize : undefined);
      const id = sampleToken(logits, draw, settings);
      if (id === tokenizer.eosTokenId) break;
      ids.push(id);
    }
    return isText ? tokenizer.decode(ids.slice(promptLength)) : ids.slice(promptLength);
  }

  #nextLogits(ids: number[]): Float32Array {
    return tf.tidy(() => {
      const hidden = this.model.forward(tf.tensor2d(ids, [1, ids.length], "int32"));
      return this.lm_head.forward(tf.slice(hidden, [0, ids.length - 1, 0], [1, 1, -1])).dataSync<"float32">();
    });
  }

  #checkIds(ids: tf.Tensor, ignored?: number): void {
    const id = findOutOfRange(ids, this.config.vocab_size, ignored);
    if (id === undefined) return;
    throw new UsageError(
      `CausalLM got the token id ${id}, but config.vocab_size allows 0 to ${this.config.vocab_size - 1}. Match it to the tokenizer.`,
    );
  }
}

/** From the mean loss, because a mean of the batches' perplexities would be too high. */
function logPerplexity(trainer: Trainer, metrics: Metrics, loss?: number): void {
  if (loss === undefined) return;
  metrics.perplexity = Math.exp(loss);
  trainer.logMetrics({ perplexity: metrics.perplexity });
}
