// Adds a model family, DINOv2, through the public API. Once this file is imported, facebook/dinov2-small loads with
// AutoModel and ImageClassifier, and trains, quantizes, splits, saves and exports as the built-in families do.
import * as tf from "@tensorflow/tfjs";
import { Backbone, defineHead, fused, labelsOf, nn, registerFamily, UsageError, type ModelInputs } from "trencadis";
import { z } from "zod";

const count = z.int().positive();

// The keys of config.json that we read, with transformers' defaults. A literal refuses what is not implemented.
const configSchema = z.object({
  hidden_size: count.default(768),
  num_hidden_layers: count.max(1024).default(12),
  num_attention_heads: count.default(12),
  mlp_ratio: count.default(4),
  image_size: count.default(224),
  patch_size: count.default(14),
  num_channels: count.default(3),
  layer_norm_eps: z.number().positive().default(1e-6),
  layerscale_value: z.number().default(1),
  qkv_bias: z.boolean().default(true),
  initializer_range: z.number().nonnegative().default(0.02),
  hidden_act: z.literal("gelu").optional(),
  use_swiglu_ffn: z.literal(false).optional(),
  use_mask_token: z.literal(true).optional(),
  hidden_dropout_prob: z.literal(0).optional(),
  attention_probs_dropout_prob: z.literal(0).optional(),
  drop_path_rate: z.literal(0).optional(),
});
type Config = z.output<typeof configSchema>;

const parameter = (values: () => tf.Tensor, trainable = true) => tf.tidy(() => tf.variable(values(), trainable));

/** The [to, from] matrix of PyTorch's bicubic resizing along one axis. As a product, resizing has a gradient. */
function bicubic(to: number, from: number): tf.Tensor {
  const cubic = (d: number) => (d <= 1 ? (1.25 * d - 2.25) * d * d + 1 : ((3.75 - 0.75 * d) * d - 6) * d + 3);
  const weights = new Float32Array(to * from);
  for (let row = 0; row < to; row++) {
    const centre = ((row + 0.5) * from) / to - 0.5;
    for (let tap = Math.floor(centre) - 1; tap <= Math.floor(centre) + 2; tap++) {
      weights[row * from + Math.min(Math.max(tap, 0), from - 1)] += cubic(Math.abs(centre - tap));
    }
  }
  return tf.tensor2d(weights, [to, from]);
}

// Fields have the names under which the weights are saved. A plain object stands for a module that only holds others.
class Embeddings extends nn.Module {
  cls_token: tf.Variable;
  mask_token: tf.Variable;
  position_embeddings: tf.Variable;
  patch_embeddings: { projection: nn.Conv2d };
  readonly side: number;

  constructor({ hidden_size: width, patch_size: patch, ...config }: Config) {
    super();
    this.side = Math.floor(config.image_size / patch);
    const random = (tokens: number) => tf.randomNormal([1, tokens, width], 0, config.initializer_range);
    this.cls_token = parameter(() => random(1));
    // Only pretraining uses it, so here it is a buffer.
    this.mask_token = parameter(() => tf.zeros([1, width]), false);
    this.position_embeddings = parameter(() => random(1 + this.side ** 2));
    this.patch_embeddings = { projection: new nn.Conv2d(config.num_channels, width, patch, { stride: patch }) };
  }

  /** The table of positions, resized to a grid of patches. */
  positions(rows: number, columns: number): tf.Tensor {
    const { side, position_embeddings: table } = this;
    if (rows === side && columns === side) return table;
    const width = table.shape[2] as number;
    const [first, grid] = tf.split(table, [1, side * side], 1);
    const byRow = tf.matMul(bicubic(rows, side), tf.reshape(grid, [side, side * width]));
    const columnsFirst = tf.transpose(tf.reshape(byRow, [rows, side, width]), [1, 0, 2]);
    const byColumn = tf.matMul(bicubic(columns, side), tf.reshape(columnsFirst, [side, rows * width]));
    const resized = tf.transpose(tf.reshape(byColumn, [columns, rows, width]), [1, 0, 2]);
    return tf.concat([first, tf.reshape(resized, [1, rows * columns, width])], 1);
  }

  forward(pixels: tf.Tensor): tf.Tensor {
    const patches = this.patch_embeddings.projection.forward(pixels);
    const [batch, rows, columns, width] = patches.shape;
    const first = tf.add(tf.fill([batch, 1, width], 0), this.cls_token);
    const tokens = tf.concat([first, tf.reshape(patches, [batch, rows * columns, width])], 1);
    return tf.add(tokens, this.positions(rows, columns));
  }
}

class Block extends nn.Module {
  norm1: nn.LayerNorm;
  attention: { attention: Record<"query" | "key" | "value", nn.Linear>; output: { dense: nn.Linear } };
  layer_scale1: { lambda1: tf.Variable };
  norm2: nn.LayerNorm;
  mlp: { fc1: nn.Linear; fc2: nn.Linear };
  layer_scale2: { lambda1: tf.Variable };
  readonly headWidth: number;

  constructor({ hidden_size: width, layer_norm_eps: eps, ...config }: Config) {
    super();
    const projection = () => new nn.Linear(width, width, { bias: config.qkv_bias });
    const scale = () => ({ lambda1: parameter(() => tf.fill([width], config.layerscale_value, "float32")) });
    const inner = width * config.mlp_ratio;
    this.norm1 = new nn.LayerNorm(width, { eps });
    this.attention = {
      attention: { query: projection(), key: projection(), value: projection() },
      output: { dense: new nn.Linear(width, width) },
    };
    this.layer_scale1 = scale();
    this.norm2 = new nn.LayerNorm(width, { eps });
    this.mlp = { fc1: new nn.Linear(width, inner), fc2: new nn.Linear(inner, width) };
    this.layer_scale2 = scale();
    this.headWidth = width / config.num_attention_heads;
  }

  forward(x: tf.Tensor): tf.Tensor {
    const [batch, tokens] = x.shape as number[];
    const { query, key, value } = this.attention.attention;
    const normed = this.norm1.forward(x);
    // The -1 leaves the number of heads open, because under tensor parallelism a rank has only some of them.
    const heads = (layer: nn.Linear) => tf.reshape(layer.forward(normed), [batch, tokens, -1, this.headWidth]);
    const mixed = tf.reshape(fused.attention(heads(query), heads(key), heads(value)), [batch, tokens, -1]);
    const attended = tf.add(x, tf.mul(this.attention.output.dense.forward(mixed), this.layer_scale1.lambda1));
    const change = this.mlp.fc2.forward(fused.gelu(this.mlp.fc1.forward(this.norm2.forward(attended))));
    return tf.add(attended, tf.mul(change, this.layer_scale2.lambda1));
  }
}

class Dinov2 extends Backbone<Config> {
  embeddings: Embeddings;
  encoder: { layer: Block[] };
  layernorm: nn.LayerNorm;

  constructor(config: Config) {
    super(config);
    this.embeddings = new Embeddings(config);
    this.encoder = { layer: Array.from({ length: config.num_hidden_layers }, () => new Block(config)) };
    this.layernorm = new nn.LayerNorm(config.hidden_size, { eps: config.layer_norm_eps });
  }

  forward({ pixelValues }: ModelInputs): tf.Tensor {
    if (!pixelValues) throw new UsageError("DINOv2 takes { pixelValues }, shaped [batch, height, width, channels].");
    return tf.tidy(() => {
      const embedded = this.embeddings.forward(pixelValues);
      return this.layernorm.forward(this.encoder.layer.reduce((x, block) => tf.tidy(() => block.forward(x)), embedded));
    });
  }
}

registerFamily<Config>({
  modelType: "dinov2",
  input: "image",
  config: configSchema,
  backbone: { architecture: "Dinov2Model", field: "dinov2", build: (config) => new Dinov2(config) },
  heads: {
    imageClassification: defineHead({
      architecture: "Dinov2ForImageClassification",
      build: (config: Config) => ({
        dinov2: new Dinov2(config),
        classifier: new nn.Linear(2 * config.hidden_size, labelsOf(config).length),
      }),
      forward({ dinov2, classifier }, inputs) {
        const hidden = dinov2.forward(inputs);
        const [first, patches] = tf.split(hidden, [1, (hidden.shape[1] as number) - 1], 1);
        return classifier.forward(tf.concat([tf.mean(first, 1), tf.mean(patches, 1)], 1));
      },
    }),
  },
  shardRules: ({ num_attention_heads: heads }) => [
    { match: ["*.query", "*.key", "*.value"], style: "column", heads },
    { match: "*.fc1", style: "column" },
    { match: ["*.output.dense", "*.fc2"], style: "row" },
  ],
  tiny: { hidden_size: 32, mlp_ratio: 2, num_hidden_layers: 2, num_attention_heads: 4, image_size: 32, patch_size: 8 },
});
