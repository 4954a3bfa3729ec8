/** The Vision Transformer, with the names under which transformers saves it. */
import * as tf from "@tensorflow/tfjs";
import { z } from "zod";
import { Conv2d, Dropout, LayerNorm, Module, type Linear } from "../../nn/index.js";
import { constantParameter, normalParameter } from "../../nn/variables.js";
import { UsageError } from "../../support/errors.js";
import { Backbone } from "./backbone.js";
import { SelfAttention } from "./bert.js";
import { checkHeads, depth, dropoutRate, epsilon, initializerRange, labelsOf, recordKeys, size } from "./config.js";
import { defineHead, type Family } from "./family.js";
import { imageInput, type ModelInputs } from "./inputs.js";
import { ActivatedDense, activation, firstToken, linear, measurePooler, throughBlocks } from "./layers.js";

const sides = (meaning: string) =>
  z.union([z.int().positive(), z.tuple([z.int().positive(), z.int().positive()])]).describe(meaning);
const pair = (value: number | [number, number]): [number, number] => (Array.isArray(value) ? value : [value, value]);

const vitConfig = z.strictObject({
  hidden_size: size("Width of the hidden states.").default(768),
  intermediate_size: size("Width inside each feed-forward block.").default(3072),
  num_hidden_layers: depth("Number of blocks.").default(12),
  num_attention_heads: size("Attention heads.").default(12),
  image_size: sides("Height and width of an image.").default(224),
  patch_size: sides("Height and width of a patch.").default(16),
  num_channels: size("Colour channels.").default(3),
  qkv_bias: z.boolean().default(true).describe("Add biases to queries, keys and values."),
  hidden_act: activation("gelu"),
  hidden_dropout_prob: dropoutRate("Dropout on the hidden states.").default(0),
  attention_probs_dropout_prob: dropoutRate("Dropout on the attention weights.").default(0),
  layer_norm_eps: epsilon(1e-12),
  initializer_range: initializerRange,
  pooler_output_size: size("Width of the pooler's output. By default, hidden_size.").nullish(),
  pooler_act: activation("tanh"),
  ...recordKeys("encoder_stride"),
});
type VitConfig = z.output<typeof vitConfig>;

const patchCount = ({ image_size: image, patch_size: patch }: VitConfig) =>
  pair(image).reduce((count, side, axis) => count * Math.floor(side / pair(patch)[axis]), 1);

class Embeddings extends Module {
  cls_token: tf.Variable;
  position_embeddings: tf.Variable;
  patch_embeddings: { projection: Conv2d };
  dropout: Dropout;

  constructor(config: VitConfig) {
    super();
    const { hidden_size: width, num_channels: channels, initializer_range: deviation } = config;
    const patch = pair(config.patch_size);
    this.cls_token = normalParameter([1, 1, width], deviation);
    this.position_embeddings = normalParameter([1, patchCount(config) + 1, width], deviation);
    const [weight, bias] = [normalParameter([width, channels, ...patch], deviation), constantParameter([width], 0)];
    this.patch_embeddings = { projection: new Conv2d(channels, width, patch, { stride: patch, weight, bias }) };
    this.dropout = new Dropout(config.hidden_dropout_prob);
  }

  forward(pixels: tf.Tensor): tf.Tensor {
    return tf.tidy(() => {
      const grid = this.patch_embeddings.projection.forward(pixels);
      const [batch, rows, columns, width] = grid.shape;
      // The gradient of a broadcast is one sum, where that of tf.tile is a slice for each image.
      const first = tf.add(tf.fill([batch, 1, width], 0), this.cls_token);
      const tokens = tf.concat([first, tf.reshape(grid, [batch, rows * columns, width])], 1);
      return this.dropout.forward(tf.add(tokens, this.position_embeddings));
    });
  }
}

const norm = (config: VitConfig) => new LayerNorm(config.hidden_size, { eps: config.layer_norm_eps });

class VitLayer extends Module {
  attention: { attention: SelfAttention; output: { dense: Linear } };
  intermediate: ActivatedDense;
  output: { dense: Linear };
  layernorm_before: LayerNorm;
  layernorm_after: LayerNorm;
  dropout: Dropout;

  constructor(config: VitConfig) {
    super();
    const { hidden_size: width, intermediate_size: inner, initializer_range: deviation } = config;
    this.attention = {
      attention: new SelfAttention(config, config.qkv_bias),
      output: { dense: linear(width, width, deviation) },
    };
    this.intermediate = new ActivatedDense(linear(width, inner, deviation), config.hidden_act);
    this.output = { dense: linear(inner, width, deviation) };
    this.layernorm_before = norm(config);
    this.layernorm_after = norm(config);
    this.dropout = new Dropout(config.hidden_dropout_prob);
  }

  forward(x: tf.Tensor): tf.Tensor {
    const attended = tf.tidy(() => {
      const mixed = this.attention.attention.forward(this.layernorm_before.forward(x));
      return tf.add(x, this.dropout.forward(this.attention.output.dense.forward(mixed)));
    });
    const change = this.output.dense.forward(this.intermediate.forward(this.layernorm_after.forward(attended)));
    return tf.add(attended, this.dropout.forward(change));
  }
}

class VitModel extends Backbone<VitConfig> {
  embeddings: Embeddings;
  encoder: { layer: VitLayer[] };
  layernorm: LayerNorm;
  pooler?: ActivatedDense;

  constructor(config: VitConfig, hasPooler: boolean) {
    super(config);
    const { hidden_size: width, pooler_output_size: pooled, initializer_range: deviation } = config;
    this.embeddings = new Embeddings(config);
    this.encoder = { layer: Array.from({ length: config.num_hidden_layers }, () => new VitLayer(config)) };
    this.layernorm = norm(config);
    if (hasPooler) this.pooler = new ActivatedDense(linear(width, pooled ?? width, deviation), config.pooler_act);
  }

  forward(inputs: ModelInputs | tf.Tensor): tf.Tensor {
    const pixels = imageInput("ViT", inputs, this.config.num_channels);
    const [given, wanted] = [pixels.shape.slice(1, 3), pair(this.config.image_size)].map((each) => each.join(" × "));
    if (given !== wanted) throw new UsageError(`This ViT takes images of ${wanted}, but got ${given}. Resize them.`);
    return tf.tidy(() => {
      const hidden = throughBlocks(this.embeddings.forward(pixels), this.encoder.layer, (layer, x) => layer.forward(x));
      return measurePooler(this.pooler, this.layernorm.forward(hidden));
    });
  }
}

/** The names that transformers 5 uses in memory, which reach a file that is written from a state dict. */
const NEWER_NAMES: [RegExp, string][] = [
  [/(^|\.)layers\.(\d)/, "$1encoder.layer.$2"],
  [/\.attention\.q_proj\./, ".attention.attention.query."],
  [/\.attention\.k_proj\./, ".attention.attention.key."],
  [/\.attention\.v_proj\./, ".attention.attention.value."],
  [/\.attention\.o_proj\./, ".attention.output.dense."],
  [/\.mlp\.fc1\./, ".intermediate.dense."],
  [/\.mlp\.fc2\./, ".output.dense."],
];

export const vit: Family<VitConfig> = {
  modelType: "vit",
  input: "image",
  config: vitConfig,
  completeConfig(config, refuse) {
    checkHeads(config, "hidden_size", "num_attention_heads", refuse);
    if (patchCount(config) === 0)
      refuse(`patch_size (${config.patch_size}) is over image_size (${config.image_size}).`);
    return config;
  },
  backbone: {
    architecture: "ViTModel",
    field: "vit",
    build: (config) => new VitModel(config, true),
    optional: ["pooler"],
  },
  heads: {
    imageClassification: defineHead({
      architecture: "ViTForImageClassification",
      build: (config: VitConfig) => ({
        vit: new VitModel(config, false),
        classifier: linear(config.hidden_size, labelsOf(config).length, config.initializer_range),
      }),
      forward: ({ vit, classifier }, inputs) => classifier.forward(firstToken(vit.forward(inputs))),
    }),
  },
  weights: {
    rename: (saved) => NEWER_NAMES.reduce((name, [newer, older]) => name.replace(newer, older), saved),
    ignored: /embeddings\.mask_token$/,
  },
  shardRules: ({ num_attention_heads: heads }) => [
    { match: ["*.attention.query", "*.attention.key", "*.attention.value"], style: "column", heads },
    { match: "*.intermediate.dense", style: "column" },
    { match: "*.output.dense", style: "row" },
  ],
  tiny: {
    ...{ hidden_size: 32, intermediate_size: 64, num_hidden_layers: 2, num_attention_heads: 4 },
    ...{ image_size: 32, patch_size: 8 },
  },
};
