/** A vision transformer in plain tfjs ops, as people write one by hand. `compile` finds the fused kernels in it. */
import * as tf from "@tensorflow/tfjs";
import { z } from "zod";
import type { ShardRule } from "../distributed/planning/rules.js";
import { Dropout, Module } from "../nn/index.js";
import { declareLinear } from "../nn/linear-layers.js";
import { constantParameter, normalParameter, uniformParameter } from "../nn/variables.js";
import { UsageError } from "../support/errors.js";
import { parseOptions } from "../support/options.js";
import { classWeightOption } from "./tasks/losses.js";
import { imageShapeOption, numClassesOption, StackClassifier } from "./tasks/stack-classifier.js";

const size = z.int().positive();

class Dense extends Module {
  kernel: tf.Variable;
  bias?: tf.Variable;

  constructor(inputs: number, outputs: number) {
    super();
    this.kernel = uniformParameter([inputs, outputs], 1 / Math.sqrt(inputs));
    this.bias = constantParameter([outputs], 0);
  }

  forward(x: tf.Tensor): tf.Tensor {
    const product = tf.matMul(x, this.kernel);
    return this.bias ? tf.add(product, this.bias) : product;
  }
}
declareLinear(Dense, "kernel");

class Norm extends Module {
  weight: tf.Variable;
  bias: tf.Variable;

  constructor(width: number) {
    super();
    this.weight = constantParameter([width], 1);
    this.bias = constantParameter([width], 0);
  }

  forward(x: tf.Tensor): tf.Tensor {
    const { mean, variance } = tf.moments(x, -1, true);
    return tf.add(tf.mul(tf.div(tf.sub(x, mean), tf.sqrt(tf.add(variance, 1e-5))), this.weight), this.bias);
  }
}

const gelu = (x: tf.Tensor) => tf.mul(tf.mul(x, 0.5), tf.add(tf.erf(tf.div(x, Math.SQRT2)), 1));

class SelfAttention extends Module {
  query: Dense;
  key: Dense;
  value: Dense;
  output: Dense;

  constructor(
    width: number,
    readonly heads: number,
  ) {
    super();
    [this.query, this.key, this.value, this.output] = Array.from({ length: 4 }, () => new Dense(width, width));
  }

  forward(x: tf.Tensor): tf.Tensor {
    const [batch, tokens, width] = x.shape;
    const [q, k, v] = [this.query, this.key, this.value].map((projection) =>
      tf.transpose(tf.reshape(projection.forward(x), [batch, tokens, -1, width / this.heads]), [0, 2, 1, 3]),
    );
    const scores = tf.div(tf.matMul(q, k, false, true), Math.sqrt(width / this.heads));
    const mixed = tf.transpose(tf.matMul(tf.softmax(scores), v), [0, 2, 1, 3]);
    return this.output.forward(tf.reshape(mixed, [batch, tokens, -1]));
  }
}

type Settings = z.output<typeof VisionTransformer.options>;

class Block extends Module {
  attentionNorm: Norm;
  attention: SelfAttention;
  mlpNorm: Norm;
  up: Dense;
  down: Dense;
  dropout: Dropout;

  constructor({ hiddenSize, numHeads, mlpSize, dropout }: Settings) {
    super();
    this.attentionNorm = new Norm(hiddenSize);
    this.attention = new SelfAttention(hiddenSize, numHeads);
    this.mlpNorm = new Norm(hiddenSize);
    this.up = new Dense(hiddenSize, mlpSize);
    this.down = new Dense(mlpSize, hiddenSize);
    this.dropout = new Dropout(dropout);
  }

  forward(x: tf.Tensor): tf.Tensor {
    return tf.tidy(() => {
      const attended = tf.add(x, this.dropout.forward(this.attention.forward(this.attentionNorm.forward(x))));
      const hidden = gelu(this.up.forward(this.mlpNorm.forward(attended)));
      return tf.add(attended, this.dropout.forward(this.down.forward(hidden)));
    });
  }
}

class Patches extends Module {
  projection: Dense;
  positions: tf.Variable;
  readonly #side: number;

  constructor([height, width, channels]: number[], { patchSize, hiddenSize }: Settings) {
    super();
    this.#side = patchSize;
    this.projection = new Dense(patchSize ** 2 * channels, hiddenSize);
    this.positions = normalParameter([(height * width) / patchSize ** 2, hiddenSize], 0.2);
  }

  forward(images: tf.Tensor): tf.Tensor {
    const [batch, height, width, channels] = images.shape;
    const side = this.#side;
    const strips = tf.reshape(images, [(batch * height) / side, side, width / side, side * channels]);
    const patches = tf.reshape(tf.transpose(strips, [0, 2, 1, 3]), [batch, -1, side * side * channels]);
    return tf.add(this.projection.forward(patches), this.positions);
  }
}

/** Square patches, pre-norm transformer blocks, and a linear head on the mean token. Images are channels-last. */
export class VisionTransformer extends StackClassifier {
  static readonly options = z.strictObject({
    inputShape: imageShapeOption,
    patchSize: size.default(7).describe("Side of a patch. It must divide the height and the width."),
    hiddenSize: size.default(64).describe("Width of a token."),
    numLayers: size.max(1024).default(4).describe("Number of transformer blocks."),
    numHeads: size.default(4).describe("Attention heads. They must divide the hidden size."),
    mlpSize: size.default(256).describe("Width of each block's hidden layer."),
    numClasses: numClassesOption,
    dropout: z.number().min(0).lt(1).default(0).describe("Share of each block's two outputs dropped in training."),
    classWeight: classWeightOption,
  });

  readonly #heads: number;

  constructor(options?: z.input<typeof VisionTransformer.options>) {
    const settings = parseOptions("VisionTransformer", VisionTransformer.options, options);
    const { patchSize, hiddenSize, numHeads, numLayers } = settings;
    if (hiddenSize % numHeads !== 0) {
      throw new UsageError(`VisionTransformer: numHeads is ${numHeads}, but it must divide hiddenSize, ${hiddenSize}.`);
    }
    const build = (inputShape: number[]) => {
      const [height, width] = inputShape;
      if (height % patchSize !== 0 || width % patchSize !== 0) {
        throw new UsageError(
          `VisionTransformer: patchSize is ${patchSize}, but it must divide ${height} and ${width}.`,
        );
      }
      const patches = new Patches(inputShape, settings);
      const blocks = Array.from({ length: numLayers }, () => new Block(settings));
      return { layers: [patches, ...blocks, new Norm(hiddenSize), (x: tf.Tensor) => tf.mean(x, 1)], width: hiddenSize };
    };
    // With patches that do not divide 28 pixels, it still has to be built before its data is known.
    const side = Math.ceil(28 / patchSize) * patchSize;
    super({ settings, usualShape: [side, side, 1], build });
    this.#heads = numHeads;
  }

  override tensorParallelPlan(): ShardRule[] {
    return [
      { match: ["*.query", "*.key", "*.value"], style: "column", heads: this.#heads },
      { match: "*.up", style: "column" },
      { match: ["*.output", "*.down"], style: "row" },
    ];
  }
}
