import type * as tf from "@tensorflow/tfjs";
import type { ShardRule } from "../../distributed/planning/rules.js";
import { Module } from "../../nn/index.js";
import { UsageError } from "../../support/errors.js";
import type { State } from "../../support/state.js";
import { saveFolder, type SaveOptions } from "../pretrained/save.js";
import { dropoutRatesOf, settingsOf } from "./config.js";
import type { ModelConfig } from "./family.js";
import type { ModelInputs } from "./inputs.js";
import { familyOf } from "./registry.js";

/** Where each loaded backbone came from. */
export const origins = new WeakMap<Module, { folder: string; revision?: string }>();

export function backboneRules(config: ModelConfig): ShardRule[] {
  const rules = familyOf(config).shardRules?.(config);
  if (rules) return rules;
  throw new UsageError(`A ${config.model_type} model has no tensor-parallel plan. Use strategy "ddp".`);
}

/** A network without a head. Each family has its subclass, whose fields have the names that transformers saves. */
export abstract class Backbone<Config = ModelConfig> extends Module {
  constructor(readonly config: Config) {
    super();
  }

  /**
   * The last hidden states: [batch, tokens, width], or [batch, height, width, channels] from a convolutional model.
   * `extra` is a decoder's cache, or a text encoder's `{ skipPadding }`.
   */
  abstract forward(inputs: ModelInputs | tf.Tensor, extra?: object): tf.Tensor;

  /** The hub's commit, if the weights came from there. */
  get revision(): string | undefined {
    return origins.get(this)?.revision;
  }

  /** Writes a folder that transformers loads, with the tokenizer or image settings of the one that it came from. */
  savePretrained(folder: string, options?: SaveOptions): void {
    const config = this.config as ModelConfig;
    const { architecture } = familyOf(config).backbone;
    saveFolder(this, { config, architecture }, folder, { folder: origins.get(this)?.folder }, options);
  }

  override outputHeads(): string[] {
    return [];
  }

  override trainingSettings(): State {
    return { ...dropoutRatesOf(this.config as ModelConfig), ...(this.revision && { revision: this.revision }) };
  }

  override savedSettings(): State {
    return settingsOf(this.config as ModelConfig);
  }

  tensorParallelPlan(): ShardRule[] {
    return backboneRules(this.config as ModelConfig);
  }
}
