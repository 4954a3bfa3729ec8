import { existsSync } from "node:fs";
import { join, resolve } from "node:path";
import * as tf from "@tensorflow/tfjs";
import { z } from "zod";
import { ByteTokenizer, PretrainedTokenizer, type Batch, type ChatMessage, type Tokenizer } from "../data/index.js";
import { tokenizerIdentity } from "../data/tokenizer.js";
import { hasVocabulary } from "../data/tokenizers/vocabulary-files.js";
import type { ShardRule } from "../distributed/planning/rules.js";
import { startInEvalMode } from "../nn/modes.js";
import { AdamW } from "../optim/index.js";
import { addAdapters, addLora, loraOptions, namedAdapters } from "../quantization/lora/adapters.js";
import { configSchema } from "../quantization/tensors/configs.js";
import { UsageError } from "../support/errors.js";
import { parseOptions } from "../support/options.js";
import type { State } from "../support/state.js";
import { OpenCheckpoint } from "../trainer/checkpoints/checkpoint.js";
import type { Metrics, TrainerEvent } from "../trainer/events.js";
import type { Trainer } from "../trainer/trainer.js";
import {
  TrainingModule,
  type OptimizerConfig,
  type SetupContext,
  type StepOutput,
} from "../trainer/training-module.js";
import { optionsOf, STATE_VERSION, stateSchema, toBlueprint, type Blueprint } from "./causal-lm-state.js";
import { nextTokenLoss, type Decoder, type LanguageModel, type Layer } from "./decoder.js";
import { configSchemaFor } from "./families/config.js";
import type { ByFamily } from "./families/family.js";
import { families, type ModelInputs } from "./families/index.js";
import { complete, finish, isTextPrompt, withoutControlCharacters } from "./generation.js";
import type { Completion, Prompt } from "./generation.js";
import { pretrainedSchema, resolveModel, resolveModelSync, revisionSchema } from "./hub/index.js";
import { findOutOfRange, hasCountedLabel, IGNORED_LABEL } from "./labels.js";
import { Network } from "./network.js";
import { GENERATION_FILE, readConfig } from "./pretrained/folder.js";
import { quantizingOnLoad } from "./pretrained/quantized-weights.js";
import {
  endTokensOf,
  generationDefaults,
  readGenerationConfig,
  withEndTokens,
} from "./pretrained/generation-config.js";
import type { GenerationConfig } from "./pretrained/generation-config.js";
import { baseOfAdapter, isAdapterFolder, loadAdapter } from "./pretrained/peft.js";
import type { LoadOptions } from "./pretrained/load.js";
import { dtypeSchema } from "./pretrained/saved-weights.js";
import { type Loadable, loadAs } from "./pretrained/load-as.js";
import type { SaveOptions } from "./pretrained/save.js";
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

/** Special tokens may lie past the model's vocabulary, as a padding token that was added later does. */
function checkFits(tokenizer: Tokenizer, vocabulary: number, folder: string): void {
  if (tokenizer.vocabSize <= vocabulary) return;
  if (tokenizer instanceof PretrainedTokenizer && !tokenizer.decode([vocabulary], { skipSpecialTokens: true })) return;
  throw new UsageError(
    `The tokenizer has ${tokenizer.vocabSize} tokens, but the model in ${folder} has only ${vocabulary}. Use the tokenizer.json that came with it.`,
  );
}

const makeOptions = () =>
  z.strictObject({
    pretrained: pretrainedSchema.optional(),
    revision: revisionSchema.optional(),
    dtype: dtypeSchema.optional().describe("How pretrained weights are stored. By default, float32."),
    config: configSchemaFor("causalLM", {
      vocab_size: z.int().positive().optional().describe("By default, the tokenizer's: 256 for bytes."),
    })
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
    adapter: z
      .string()
      .min(1)
      .optional()
      .meta({ path: true })
      .describe("A folder of PEFT's LoRA adapters to put on the pretrained model, in place of fresh ones."),
    samplePrompt: z.string().min(1).optional().describe("When a fit ends, print how the model continues this text."),
    sampleTokens: samplingOptions.shape.maxNewTokens.describe("Length of that sample, in tokens."),
    sampleTemperature: z.number().nonnegative().default(0.8).describe("Temperature of that sample."),
    sampleTopK: z.int().positive().default(40).describe("That sample chooses among this many of the likeliest tokens."),
  });

type OptionsSchema = ReturnType<typeof makeOptions>;
let latest: { families: number; schema: OptionsSchema } | undefined;

/** A decoder of any family that learns to predict the next token. Its parameters have transformers' names. */
export class CausalLM extends TrainingModule implements LanguageModel {
  /** They follow the families that are registered. */
  static get options(): OptionsSchema {
    const count = families().length;
    if (latest?.families !== count) latest = { families: count, schema: makeOptions() };
    return latest.schema;
  }

  declare tokenizer: Tokenizer;
  /** The keys of its config.json, and its decoder, whatever the family calls that field. */
  readonly config: ByFamily[string];
  declare model: Decoder<object> & ByFamily;
  declare lm_head: Layer;
  readonly #settings: z.output<OptionsSchema>;
  readonly #network: Network;
  /** Undefined for a model that is trained from scratch. */
  #generation?: GenerationConfig;
  /** The tokens that ended the texts which it was trained on. */
  #learnedEndTokens: number[] = [];
  #base?: Blueprint["base"];
  /** The most tokens of a training sequence. */
  #longestSeen?: number;
  #hasFinishedFit = false;

  constructor(options: z.input<OptionsSchema>);
  /** @internal */
  constructor(options: z.input<OptionsSchema>, loadOptions?: LoadOptions);
  constructor(options: z.input<OptionsSchema>, loadOptions?: LoadOptions) {
    super();
    // The family's own check of the config has the better messages.
    const { config, ...others } = options ?? {};
    this.#settings = { ...parseOptions("CausalLM", CausalLM.options, others), config };
    if (this.#settings.pretrained && isAdapterFolder(this.#settings.pretrained) && !this.#settings.adapter) {
      Object.assign(this.#settings, { adapter: this.#settings.pretrained }, baseOfAdapter(this.#settings.pretrained));
    }
    const { pretrained, lora, adapter } = this.#settings;
    if (lora && adapter) throw new UsageError("CausalLM has both lora and an adapter to load. Remove lora.");
    if (pretrained && config) throw new UsageError("CausalLM has both pretrained and config. Remove one of them.");
    this.#network = pretrained ? this.#load(pretrained, loadOptions) : this.#initialize();
    this.config = this.#network.config;
    if (!Object.hasOwn(this, "model")) Object.defineProperty(this, "model", { get: () => this.#network.backbone });
    try {
      if (lora) addLora(this, lora);
      if (lora && this.freshLayers.length > 0) this.unfreeze(this.freshLayers);
      if (adapter) loadAdapter(this, adapter);
    } catch (error) {
      this.dispose();
      throw error;
    }
  }

  /** Loads a model with its tokenizer, in evaluation mode: from the hub, a folder, or a folder of PEFT adapters. */
  static async fromPretrained<Model extends CausalLM = CausalLM>(
    this: Loadable<Model>,
    source: string,
    options?: LoadOptions,
  ): Promise<Model> {
    await resolveModel(source, { revision: options?.revision });
    return startInEvalMode(loadAs(this, CausalLM, source, options));
  }

  /**
   * Builds the model that a checkpoint describes, in evaluation mode. Adapters need their base model: `pretrained` says
   * where it is if it has moved.
   */
  static async fromCheckpoint(path: string, { pretrained }: { pretrained?: string } = {}): Promise<CausalLM> {
    const checkpoint = new OpenCheckpoint(path);
    const { blueprint } = checkpoint.explaining(() => parseOptions("CausalLM", stateSchema, checkpoint.fitted[""]));
    if (!blueprint) {
      throw new UsageError(
        `${path} does not describe a plain CausalLM. Build the model as in training, and give this as ckptPath.`,
      );
    }
    const base = blueprint.base && { ...blueprint.base, ...(pretrained && { pretrained, revision: undefined }) };
    if (base) await resolveModel(base.pretrained, { revision: base.revision });
    const model = checkpoint.explaining(() => new CausalLM(optionsOf({ ...blueprint, base })));
    try {
      model.#generation = blueprint.generation;
      if (Object.keys(blueprint.adapters).length > 0) addAdapters(model.freeze(), blueprint.adapters);
      if (blueprint.unfrozen.length > 0) model.unfreeze(blueprint.unfrozen);
      checkpoint.loadModel(model);
      return startInEvalMode(model);
    } catch (error) {
      model.dispose();
      throw error;
    }
  }

  /** The small files come first, so that a fault in one shows before any weight is read. */
  #load(source: string, options?: LoadOptions): Network {
    const { dtype, quantization, tokenizer, adapter, revision = options?.revision } = this.#settings;
    const { folder, name, revision: commit } = resolveModelSync(source, { revision });
    const config = readConfig(folder);
    Network.checkTask(config, "causalLM", source);
    const convert = quantization ? quantizingOnLoad(folder, quantization) : undefined;
    this.#base = {
      pretrained: name ?? resolve(folder),
      revision: commit,
      dtype: dtypeSchema.safeParse(options?.dtype ?? dtype).data,
    };
    this.#generation = readGenerationConfig(adapter && existsSync(join(adapter, GENERATION_FILE)) ? adapter : folder);
    this.tokenizer =
      tokenizer ?? new PretrainedTokenizer({ path: adapter && hasVocabulary(adapter) ? adapter : folder });
    checkFits(this.tokenizer, config.vocab_size, source);
    return new Network(this, { dtype, convert, ...options, task: "causalLM", pretrained: source, revision });
  }

  #initialize(): Network {
    const { config, tokenizer, samplePrompt } = this.#settings;
    if (!config)
      throw new UsageError("CausalLM needs pretrained, a hub name or a folder, or config for fresh weights.");
    for (const key of ["quantization", "dtype", "revision", "adapter"] as const) {
      if (this.#settings[key]) throw new UsageError(`CausalLM: ${key} is for pretrained weights. Remove it.`);
    }
    const vocabulary = (config.vocab_size as number | undefined) ?? (tokenizer ?? new ByteTokenizer()).vocabSize;
    this.tokenizer = tokenizer ?? new FallbackTokenizer(vocabulary);
    if (tokenizer || samplePrompt) checkVocabulary(vocabulary, this.tokenizer);
    return new Network(this, { task: "causalLM", config: { ...config, vocab_size: vocabulary } });
  }

  /** Writes a folder that transformers loads, with the tokenizer. */
  savePretrained(folder: string, options?: SaveOptions): void {
    this.#network.save(folder, { tokenizer: this.tokenizer, generation: this.generationConfig }, options);
  }

  /** The keys of its generation_config.json, with the end tokens that training has added. */
  get generationConfig(): GenerationConfig {
    const config = withEndTokens(this.#generation ?? {}, this.#learnedEndTokens);
    return endTokensOf(config).length > 0 ? config : withEndTokens(config, [this.tokenizer.eosTokenId ?? []].flat());
  }

  /** The tokens at which generation stops. */
  get endTokens(): number[] {
    return endTokensOf(this.generationConfig);
  }

  /** From a fit on, the model stops at the tokens that its texts end with, whatever its folder said. */
  override setup(stage: string, context?: SetupContext): void {
    if (stage !== "fit") return;
    const taught = [this.tokenizer.eosTokenId ?? [], context?.datamodule?.endTokens ?? []].flat();
    this.#learnedEndTokens = [...new Set([...this.#learnedEndTokens, ...taught])];
  }

  /** The layers that the pretrained model had no weights for, which must be trained before use. */
  get freshLayers(): readonly string[] {
    return this.#network.freshLayers;
  }

  tensorParallelPlan(): ShardRule[] {
    return this.#network.shardRules();
  }

  override outputHeads(): string[] {
    return this.#network.outputHeads();
  }

  override savedSettings(): State {
    return { tokenizer: tokenizerIdentity(this.tokenizer) };
  }

  override fittedState(): object {
    const { config, tokenizer } = this;
    const { quantization } = this.#settings;
    const adapters = Object.fromEntries(namedAdapters(this).map(([path, { settings }]) => [path, settings]));
    const hasAdapters = Object.keys(adapters).length > 0;
    const trained = this.namedParameters().filter(([name, { trainable }]) => trainable && !/\.lora_[AB]$/.test(name));
    const [base, unfrozen] = [
      hasAdapters || quantization ? this.#base : undefined,
      hasAdapters ? trained.map(([name]) => name) : [],
    ];
    const parts = { config, tokenizer, quantization, adapters, unfrozen, base, generation: this.#generation };
    return {
      version: STATE_VERSION,
      task: this.constructor.name,
      longestSequence: this.#longestSeen,
      endTokens: this.#learnedEndTokens,
      blueprint: this.constructor === CausalLM ? toBlueprint(parts) : undefined,
    };
  }

  override loadFittedState(state: State): void {
    const { longestSequence, endTokens } = parseOptions("CausalLM", stateSchema, { ...state, blueprint: undefined });
    this.#longestSeen = longestSequence ?? undefined;
    this.#learnedEndTokens = endTokens;
  }

  /** Logits [batch, tokens, vocabulary] from int32 ids [batch, tokens]. */
  forward(ids: ModelInputs | tf.Tensor): tf.Tensor {
    return this.#network.forward(ids);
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
      throw new UsageError(
        "CausalLM needs batches { xs, ys } of int32 ids, both [batch, tokens], as TextData and ChatData give.",
      );
    }
    this.#checkIds(xs);
    this.#checkIds(ys, IGNORED_LABEL);
    if (!hasCountedLabel(ys)) return null;
    const loss = nextTokenLoss(this, xs, ys);
    if (lossName === "train_loss") this.#longestSeen = Math.max(this.#longestSeen ?? 0, xs.shape[1] as number);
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
    const fineTuningRate = namedAdapters(this).length > 0 ? 2e-4 : 2e-5;
    return new AdamW(groups, { lr: this.#generation ? fineTuningRate : 1e-3, betas: [0.9, 0.95] });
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
    const fresh = { isGreedy: false, options: { contextLength: this.#longestSeen } };
    return complete(this, prompt, options, {
      ...generationDefaults(this.generationConfig),
      ...(!this.#generation && fresh),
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
