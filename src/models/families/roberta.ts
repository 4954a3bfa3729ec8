/** RoBERTa and XLM-RoBERTa: BERT with positions that skip padding, and a head of two layers. */
import * as tf from "@tensorflow/tfjs";
import { z } from "zod";
import { Dropout, Module, type Linear } from "../../nn/index.js";
import { bert, bertConfig, BertEmbeddings, BertModel, checkBertConfig } from "./bert.js";
import { labelsOf, size } from "./config.js";
import { defineHead, type Family } from "./family.js";
import { checkLength, positionIdsAfterPadding } from "./inputs.js";
import { firstToken, linear } from "./layers.js";

const robertaConfig = bertConfig.extend({
  vocab_size: size("Number of token ids.").default(50265),
  pad_token_id: z.int().nonnegative().default(1).describe("The padding token. Positions start after its id."),
});
type RobertaConfig = z.output<typeof robertaConfig>;

const maxLength = (config: RobertaConfig) => config.max_position_embeddings - config.pad_token_id - 1;

class RobertaEmbeddings extends BertEmbeddings {
  readonly #config: RobertaConfig;

  constructor(config: RobertaConfig) {
    super(config, config.pad_token_id);
    this.#config = config;
  }

  protected override positions(ids: tf.Tensor): tf.Tensor {
    checkLength("RoBERTa", ids.shape[1] as number, maxLength(this.#config));
    return positionIdsAfterPadding(ids, this.#config.pad_token_id);
  }
}

class RobertaModel extends BertModel {
  declare readonly config: RobertaConfig;

  constructor(config: RobertaConfig, hasPooler: boolean) {
    super(config, { embeddings: new RobertaEmbeddings(config), hasPooler });
  }
}

class ClassificationHead extends Module {
  dense: Linear;
  dropout: Dropout;
  out_proj: Linear;

  constructor(config: RobertaConfig) {
    super();
    this.dense = linear(config.hidden_size, config.hidden_size, config.initializer_range);
    this.dropout = new Dropout(config.classifier_dropout ?? config.hidden_dropout_prob);
    this.out_proj = linear(config.hidden_size, labelsOf(config).length, config.initializer_range);
  }

  forward(hidden: tf.Tensor): tf.Tensor {
    const pooled = tf.tanh(this.dense.forward(this.dropout.forward(firstToken(hidden))));
    return this.out_proj.forward(this.dropout.forward(pooled));
  }
}

const variant = (modelType: string, name: string): Family<RobertaConfig> => ({
  modelType,
  input: "text",
  config: robertaConfig,
  completeConfig(config, refuse) {
    if (maxLength(config) < 1) refuse("max_position_embeddings must be at least pad_token_id + 2.");
    checkBertConfig(config, refuse);
    return config;
  },
  maxLength,
  backbone: {
    architecture: `${name}Model`,
    field: "roberta",
    build: (config) => new RobertaModel(config, true),
    optional: ["pooler"],
  },
  heads: {
    sequenceClassification: defineHead({
      architecture: `${name}ForSequenceClassification`,
      build: (config: RobertaConfig) => ({
        roberta: new RobertaModel(config, false),
        classifier: new ClassificationHead(config),
      }),
      forward: ({ roberta, classifier }, inputs) => classifier.forward(roberta.forward(inputs, { skipPadding: true })),
    }),
  },
  weights: bert.weights,
  shardRules: bert.shardRules,
  tiny: { ...bert.tiny, type_vocab_size: 1 },
});

export const roberta = variant("roberta", "Roberta");
export const xlmRoberta = variant("xlm-roberta", "XLMRoberta");
