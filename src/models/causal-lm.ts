import { resolve } from "node:path";
import * as tf from "@tensorflow/tfjs";
import { z } from "zod";
import { ByteTokenizer, PretrainedTokenizer, type Batch, type ChatMessage, type Tokenizer } from "../data/index.js";
import type { ShardRule } from "../distributed/planning/rules.js";
import { AdamW } from "../optim/index.js";
import { addLora, loraOptions } from "../quantization/lora/adapters.js";
import { configSchema } from "../quantization/tensors/configs.js";
import { UsageError } from "../support/errors.js";
import { parseOptions } from "../support/options.js";
import type { Metrics, TrainerEvent } from "../trainer/events.js";
import type { Trainer } from "../trainer/trainer.js";
import { TrainingModule, type OptimizerConfig, type StepOutput } from "../trainer/training-module.js";
import { buildLayers, nextTokenLoss, type LanguageModel, type LlamaDecoder } from "./decoder.js";
import { complete, finish, isTextPrompt, withoutControlCharacters } from "./generation.js";
import type { Completion, GenerationDefaults, Prompt } from "./generation.js";
import { findOutOfRange, hasCountedLabel, IGNORED_LABEL } from "./labels.js";
import { llamaConfigSchema, parseLlamaConfig, type LlamaConfig } from "./llama-config.js";
import { llamaRules } from "./llama-shards.js";
import { randomParts, type Layer } from "./parts.js";
import { readConfig } from "./pretrained/folder.js";
import { quantizingOnLoad } from "./pretrained/quantized-weights.js";
import { readGenerationDefaults } from "./pretrained/generation-config.js";
import { dtypeSchema, loadWeights, type LoadOptions } from "./pretrained/load.js";
import { saveFolder, type SaveOptions } from "./pretrained/save.js";
import { samplingOptions, type SamplingOptions } from "./sampling.js";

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
export class CausalLM extends TrainingModule implements LanguageModel {
  static readonly options = z.strictObject({
    pretrained: z.string().min(1).optional().meta({ path: true }).describe("A Hugging Face folder to start from."),
    dtype: dtypeSchema.optional().describe("How pretrained weights are stored. By default, float32."),
    config: llamaConfigSchema
      .extend({ vocab_size: z.int().positive().optional().describe("By default, the tokenizer's: 256 for bytes.") })
      .optional()
      .describe("For fresh weights, in place of pretrained: the keys of a Hugging Face config.json."),
    tokenizer: z
      .custom<Tokenizer>(isTokenizer, "expected a tokenizer, with encode, decode and vocabSize")
      .optional()
      .describe("Turns text into ids. By default, the pretrained folder's, or else each byte is a token."),
    quantization: configSchema
      .nullish()
      .describe("Quantizes and freezes the pretrained linear layers but the head, such as Float8WeightOnlyConfig."),
    lora: loraOptions.optional().describe("Freezes the model and trains low-rank adapters. Exporting merges them."),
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
  readonly #folder?: string;
  #generation?: GenerationDefaults;
  #longestSeen?: number;
  #hasFinishedFit = false;

  constructor(options: z.input<typeof CausalLM.options>);
  /** @internal */
  constructor(options: z.input<typeof CausalLM.options>, loadOptions?: LoadOptions);
  constructor(options: z.input<typeof CausalLM.options>, loadOptions?: LoadOptions) {
    super();
    this.#settings = parseOptions("CausalLM", CausalLM.options, options);
    const { pretrained, config, dtype, quantization } = this.#settings;
    if (pretrained && config) throw new UsageError("CausalLM has both pretrained and config. Remove one of them.");
    this.#folder = pretrained && resolve(pretrained);
    const convert = pretrained && quantization ? quantizingOnLoad(pretrained, quantization) : undefined;
    const layers = pretrained ? this.#load(pretrained, { dtype, convert, ...loadOptions }) : this.#initialize();
    ({ config: this.config, model: this.model, lm_head: this.lm_head } = layers);
    if (this.#settings.lora) addLora(this, this.#settings.lora);
  }

  /** Loads a Hugging Face folder with its tokenizer. The model is in evaluation mode. */
  static async fromPretrained(folder: string, options?: LoadOptions): Promise<CausalLM> {
    return new CausalLM({ pretrained: folder }, options).eval();
  }

  /** The small files come first, so that a fault in one shows before any weight is read. */
  #load(folder: string, options: LoadOptions) {
    const { vocab_size: vocabulary } = readConfig(folder);
    this.#generation = readGenerationDefaults(folder);
    this.tokenizer = this.#settings.tokenizer ?? new PretrainedTokenizer({ path: folder });
    if (this.tokenizer.vocabSize > vocabulary) {
      throw new UsageError(
        `The tokenizer has ${this.tokenizer.vocabSize} tokens, but the model in ${folder} has only ${vocabulary}. Use the tokenizer.json that came with it.`,
      );
    }
    return loadWeights(folder, options, buildLayers);
  }

  #initialize() {
    const { config: given, dtype, tokenizer, samplePrompt } = this.#settings;
    if (!given) throw new UsageError("CausalLM needs pretrained, a Hugging Face folder, or config for fresh weights.");
    if (this.#settings.quantization)
      throw new UsageError("CausalLM: quantization is for pretrained weights. Remove it.");
    if (dtype) throw new UsageError("CausalLM: dtype is for pretrained weights. Fresh ones are float32, so remove it.");
    const vocabulary = given.vocab_size ?? (tokenizer ?? new ByteTokenizer()).vocabSize;
    this.tokenizer = tokenizer ?? new FallbackTokenizer(vocabulary);
    if (tokenizer || samplePrompt) checkVocabulary(vocabulary, this.tokenizer);
    const config = parseLlamaConfig({ ...given, vocab_size: vocabulary });
    return buildLayers(config, randomParts(config));
  }

  /** Writes a folder that transformers loads, with the tokenizer. */
  savePretrained(folder: string, options?: SaveOptions): void {
    saveFolder(this, folder, { folder: this.#folder, tokenizer: this.tokenizer }, options);
  }

  tensorParallelPlan(): ShardRule[] {
    return llamaRules(this.config);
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
    const fineTuningRate = this.#settings.lora ? 2e-4 : 2e-5;
    return new AdamW(groups, { lr: this.#folder ? fineTuningRate : 1e-3, betas: [0.9, 0.95] });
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
    if (trainer.isGlobalZero) console.error(`\nSample:\n${withoutControlCharacters(text)}\n`);
  }

  /** Continues a text, a chat or a list of ids, and returns only the new part. It stops early at an end token. */
  generate(prompt: string | readonly ChatMessage[], options?: SamplingOptions): string;
  generate(prompt: ArrayLike<number>, options?: SamplingOptions): number[];
  generate(prompt: Prompt, options?: SamplingOptions): string | number[] {
    const { text, ids } = finish(this.stream(prompt, options));
    return isTextPrompt(prompt) ? text : ids;
  }

  /** As `generate`, but yields the text as it is written. Leaving the loop early frees the cache. */
  stream(prompt: Prompt, options?: SamplingOptions): Generator<string, Completion> {
    // A model trained from scratch is poor at positions that it has never seen.
    const fresh = { endTokens: [], isGreedy: false, options: { contextLength: this.#longestSeen } };
    const defaults: GenerationDefaults = this.#generation ?? fresh;
    const endTokens = defaults.endTokens.length > 0 ? defaults.endTokens : [this.tokenizer.eosTokenId ?? []].flat();
    return complete(this, prompt, options, { ...defaults, endTokens });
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
