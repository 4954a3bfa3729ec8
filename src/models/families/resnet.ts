/** ResNet, as transformers lays it out. */
import * as tf from "@tensorflow/tfjs";
import { z } from "zod";
import { BatchNorm2d, Conv2d, Flatten, Linear, MaxPool2d, Module } from "../../nn/index.js";
import { normalParameter } from "../../nn/variables.js";
import { Backbone } from "./backbone.js";
import { depth, labelsOf, only, recordKeys, size } from "./config.js";
import { defineHead, type Family } from "./family.js";
import { imageInput, type ModelInputs } from "./inputs.js";
import { throughBlocks } from "./layers.js";

const MAX_STAGES = 16;
const perStage = (each: z.ZodNumber) => z.array(each).min(1).max(MAX_STAGES);

const resNetConfig = z.strictObject({
  num_channels: size("Colour channels.").default(3),
  embedding_size: size("Channels after the first convolution.").default(64),
  hidden_sizes: perStage(size("Channels.")).default([256, 512, 1024, 2048]).describe("Channels of each stage."),
  depths: perStage(depth("Blocks.")).default([3, 4, 6, 3]).describe("Blocks in each stage."),
  layer_type: z.enum(["basic", "bottleneck"]).default("bottleneck").describe("Two convolutions a block, or three."),
  downsample_in_first_stage: z.boolean().default(false).describe("Halve the image in the first stage too."),
  downsample_in_bottleneck: z.boolean().default(false).describe("Halve it in a block's first 1 × 1 convolution."),
  hidden_act: only("relu"),
  ...recordKeys("out_features", "out_indices", "stage_names"),
});
type ResNetConfig = z.output<typeof resNetConfig>;

class ConvLayer extends Module {
  convolution: Conv2d;
  normalization: BatchNorm2d;

  constructor(inputs: number, outputs: number, side: number, stride = 1) {
    super();
    const weight = normalParameter([outputs, inputs, side, side], Math.sqrt(2 / (outputs * side * side)));
    this.convolution = new Conv2d(inputs, outputs, side, { stride, padding: Math.floor(side / 2), weight });
    this.normalization = new BatchNorm2d(outputs);
  }

  forward(x: tf.Tensor, activation: "relu" | "linear" = "relu", residual?: tf.Tensor): tf.Tensor {
    return tf.tidy(() => this.normalization.forward(this.convolution.forward(x), { activation, residual }));
  }
}

class Block extends Module {
  shortcut?: ConvLayer;
  layer: ConvLayer[];

  constructor(config: ResNetConfig, inputs: number, outputs: number, stride: number) {
    super();
    const narrow = Math.floor(outputs / 4);
    const [first, second] = config.downsample_in_bottleneck ? [stride, 1] : [1, stride];
    if (inputs !== outputs || stride !== 1) this.shortcut = new ConvLayer(inputs, outputs, 1, stride);
    this.layer =
      config.layer_type === "basic"
        ? [new ConvLayer(inputs, outputs, 3, stride), new ConvLayer(outputs, outputs, 3)]
        : [
            new ConvLayer(inputs, narrow, 1, first),
            new ConvLayer(narrow, narrow, 3, second),
            new ConvLayer(narrow, outputs, 1),
          ];
  }

  forward(x: tf.Tensor): tf.Tensor {
    const inner = this.layer.slice(0, -1).reduce((input, layer) => layer.forward(input), x);
    return this.layer[this.layer.length - 1].forward(inner, "relu", this.shortcut?.forward(x, "linear") ?? x);
  }
}

class ResNetModel extends Backbone<ResNetConfig> {
  embedder: { embedder: ConvLayer; pooler: MaxPool2d };
  encoder: { stages: { layers: Block[] }[] };

  constructor(config: ResNetConfig) {
    super(config);
    this.embedder = {
      embedder: new ConvLayer(config.num_channels, config.embedding_size, 7, 2),
      pooler: new MaxPool2d(3, { stride: 2, padding: 1 }),
    };
    const stages = config.hidden_sizes.map((outputs, stage) => {
      const inputs = config.hidden_sizes[stage - 1] ?? config.embedding_size;
      const stride = stage > 0 || config.downsample_in_first_stage ? 2 : 1;
      const block = (index: number) =>
        index === 0 ? new Block(config, inputs, outputs, stride) : new Block(config, outputs, outputs, 1);
      return { layers: Array.from({ length: config.depths[stage] }, (_, index) => block(index)) };
    });
    this.encoder = { stages };
  }

  forward(inputs: ModelInputs | tf.Tensor): tf.Tensor {
    const pixels = imageInput("ResNet", inputs, this.config.num_channels);
    const { embedder, pooler } = this.embedder;
    const blocks = this.encoder.stages.flatMap(({ layers }) => layers);
    return tf.tidy(() => {
      const embedded = tf.tidy(() => pooler.forward(embedder.forward(pixels)));
      return throughBlocks(embedded, blocks, (block, x) => block.forward(x));
    });
  }
}

/** PyTorch's batch normalization counts its batches. With a momentum, as here, the count is never read. */
function batchCounts(model: Module): Record<string, () => tf.Tensor> {
  const norms = model.namedModules().filter(([, module]) => module instanceof BatchNorm2d);
  return Object.fromEntries(norms.map(([path]) => [`${path}.num_batches_tracked`, () => tf.scalar(0, "int32")]));
}

export const resNet: Family<ResNetConfig> = {
  modelType: "resnet",
  input: "image",
  config: resNetConfig,
  completeConfig(config, refuse) {
    const { hidden_sizes: sizes, depths } = config;
    if (sizes.length !== depths.length)
      refuse(`hidden_sizes has ${sizes.length} stages, but depths has ${depths.length}.`);
    if (config.layer_type === "bottleneck" && Math.min(...sizes) < 4) refuse("hidden_sizes must be at least 4.");
    return config;
  },
  backbone: { architecture: "ResNetModel", field: "resnet", build: (config) => new ResNetModel(config) },
  heads: {
    imageClassification: defineHead({
      architecture: "ResNetForImageClassification",
      build: (config: ResNetConfig) => ({
        resnet: new ResNetModel(config),
        classifier: [new Flatten(), new Linear(config.hidden_sizes.at(-1) as number, labelsOf(config).length)],
      }),
      forward: ({ resnet, classifier }, inputs) => classifier[1].forward(tf.mean(resnet.forward(inputs), [1, 2])),
    }),
  },
  weights: { ignored: /\.num_batches_tracked$/, extra: batchCounts },
  tiny: { embedding_size: 16, hidden_sizes: [32, 64], depths: [2, 1] },
};
