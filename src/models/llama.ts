import type * as tf from "@tensorflow/tfjs";
import type { ShardRule } from "../distributed/planning/rules.js";
import { Module } from "../nn/index.js";
import { startInEvalMode } from "../nn/modes.js";
import { UsageError } from "../support/errors.js";
import type { LanguageModel, Layer } from "./decoder.js";
import { LLAMA_TYPES, type LlamaConfig, type LlamaConfigInput } from "./families/llama/config.js";
import type { LlamaDecoder } from "./families/llama/modules.js";
import { resolveModel } from "./hub/index.js";
import { Network, type NetworkOptions } from "./network.js";
import { readConfig } from "./pretrained/folder.js";
import { classFor, type Loadable } from "./pretrained/load-as.js";
import type { LoadOptions } from "./pretrained/load.js";
import type { SaveOptions } from "./pretrained/save.js";

function checkType(type: unknown = "llama"): void {
  if (LLAMA_TYPES.some((known) => known === type)) return;
  throw new UsageError(
    `Llama: model_type is ${JSON.stringify(type)}, not one of ${LLAMA_TYPES.join(", ")}. Use CausalLM or AutoModel.`,
  );
}

/** A Llama, Mistral or Qwen language model, without a tokenizer or a training step. */
export class Llama extends Module implements LanguageModel {
  readonly config: LlamaConfig;
  declare model: LlamaDecoder;
  declare lm_head: Layer;
  readonly #network: Network;

  /** Makes fresh weights, from the keys of a Hugging Face config.json. */
  constructor(config: LlamaConfigInput);
  /** @internal */
  constructor(config: undefined, source: Omit<NetworkOptions, "task">);
  constructor(config?: LlamaConfigInput, source?: Omit<NetworkOptions, "task">) {
    super();
    checkType(config?.model_type);
    this.#network = new Network(this, { config, ...source, task: "causalLM" });
    this.config = this.#network.config as LlamaConfig;
  }

  /** Loads a model from the Hugging Face hub or a folder, one weight at a time. It is in evaluation mode. */
  static async fromPretrained<Model extends Llama = Llama>(
    this: Loadable<Model>,
    source: string,
    options?: LoadOptions,
  ): Promise<Model> {
    const { folder } = await resolveModel(source, { revision: options?.revision });
    checkType(readConfig(folder).model_type);
    const Type = classFor(this, Llama);
    return startInEvalMode(new Type(undefined, { ...options, pretrained: source }));
  }

  /** Writes a folder that transformers loads, with the tokenizer of the folder that the model came from. */
  savePretrained(folder: string, options?: SaveOptions): void {
    this.#network.save(folder, {}, options);
  }

  tensorParallelPlan(): ShardRule[] {
    return this.#network.shardRules();
  }

  override outputHeads(): string[] {
    return this.#network.outputHeads();
  }

  /** Logits [batch, tokens, vocabulary] from int32 ids [batch, tokens]. */
  forward(ids: tf.Tensor): tf.Tensor {
    return this.#network.forward(ids);
  }
}
