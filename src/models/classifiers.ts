import * as tf from "@tensorflow/tfjs";
import { z } from "zod";
import { fused } from "../backend/index.js";
import type { Batch } from "../data/index.js";
import type { ShardRule } from "../distributed/planning/rules.js";
import { Dropout, Flatten, Linear, Sequential, type Stage } from "../nn/index.js";
import { AdamW } from "../optim/index.js";
import { UsageError } from "../support/errors.js";
import { parseOptions } from "../support/options.js";
import { TrainingModule, type OptimizerConfig, type StepOutput } from "../trainer/training-module.js";
import { findOutOfRange } from "./labels.js";

const size = z.int().positive();
const numClasses = z.int().min(2).default(10).describe("Number of classes. Labels run from 0.");
const dropout = (share: number) =>
  z.number().min(0).lt(1).default(share).describe("Share of hidden values dropped in training.");

/** What to do about labels that are not class numbers. */
function adviceOn(ys: tf.Tensor | undefined): string {
  if (!ys?.shape || ys.size !== ys.shape[0]) return "For one-hot labels, take tf.argMax(ys, -1).";
  return ys.dataSync().every(Number.isInteger)
    ? 'Cast them with tf.cast(ys, "int32"), or give a DataLoader each label as Int32Array.of(label).'
    : "These hold fractions. For regression, write a TrainingModule with a loss such as tf.losses.meanSquaredError.";
}

/** Trains `features` and a linear head with cross-entropy, on int32 labels [batch]. */
export abstract class Classifier extends TrainingModule {
  features: Sequential;
  head: Linear;

  protected constructor(stages: Stage[], width: number, classes: number) {
    super();
    this.features = new Sequential(stages);
    this.head = new Linear(width, classes);
  }

  protected abstract checkSample(shape: number[]): void;

  /** Logits [batch, classes]. */
  forward(xs: tf.Tensor): tf.Tensor {
    this.checkSample(xs.shape.slice(1));
    return tf.tidy(() => this.head.forward(this.features.forward(xs)));
  }

  /** Linear layers pair up as column and row. One that is left over has its outputs split and gathered. */
  tensorParallelPlan(): ShardRule[] {
    const paths = this.namedModules().flatMap(([path, module]) => (module instanceof Linear ? [path] : []));
    const styleAt = (index: number) => (index % 2 === 1 ? "row" : index + 1 < paths.length ? "column" : "vocabulary");
    return paths.map((match, index) => ({ match, style: styleAt(index) }));
  }

  override trainingStep(batch: Batch): StepOutput {
    const loss = this.#score(batch).loss;
    this.log("train_loss", loss, { progBar: true });
    return loss;
  }

  override validationStep(batch: Batch): void {
    this.#evaluate("val", batch);
  }

  override testStep(batch: Batch): void {
    this.#evaluate("test", batch);
  }

  /** The likeliest class of each sample, as int32 [batch]. */
  override predictStep({ xs }: Batch): tf.Tensor {
    return tf.argMax(this.forward(xs), -1);
  }

  override configureOptimizers(): OptimizerConfig {
    return new AdamW(this.parameters(), { lr: 1e-3 });
  }

  #evaluate(split: string, batch: Batch): void {
    const { logits, loss } = this.#score(batch);
    const labels = batch.ys.dataSync();
    const correct = tf
      .argMax(logits, -1)
      .dataSync()
      .filter((guess: number, row: number) => guess === labels[row]);
    this.logDict({ [`${split}_loss`]: loss, [`${split}_acc`]: correct.length / labels.length }, { progBar: true });
  }

  #score({ xs, ys }: Batch): { logits: tf.Tensor; loss: tf.Tensor } {
    const owner = this.constructor.name;
    if (ys?.dtype !== "int32" || ys.rank === 0 || ys.size !== ys.shape[0]) {
      const given = ys?.shape ? `${ys.dtype} [${ys.shape}]` : "none";
      throw new UsageError(`${owner} needs ys to be class numbers, int32 [batch], but got ${given}. ${adviceOn(ys)}`);
    }
    const stray = findOutOfRange(ys, this.head.outFeatures);
    if (stray !== undefined) {
      throw new UsageError(
        `${owner} got the label ${stray}, but numClasses allows 0 to ${this.head.outFeatures - 1}. Set it to the number of classes.`,
      );
    }
    const logits = this.forward(xs);
    return { logits, loss: fused.crossEntropy(logits, ys.rank === 1 ? ys : tf.reshape(ys, [-1])) };
  }
}

/** Fully connected layers with ReLU, for table rows or flattened images. */
export class MLPClassifier extends Classifier {
  static readonly options = z.strictObject({
    inputSize: size
      .default(784)
      .describe("Values in one sample: the pixels of an image, or a table's feature columns."),
    hiddenSizes: z.array(size).max(1024).default([512, 512]).describe("Width of each hidden layer."),
    numClasses,
    dropout: dropout(0),
  });

  readonly #inputSize: number;

  constructor(options?: z.input<typeof MLPClassifier.options>) {
    const { inputSize, hiddenSizes, numClasses, dropout } = parseOptions(
      "MLPClassifier",
      MLPClassifier.options,
      options,
    );
    const widths = [inputSize, ...hiddenSizes];
    const hidden = hiddenSizes.flatMap((width, i) => [new Linear(widths[i], width), tf.relu, new Dropout(dropout)]);
    super([new Flatten(), ...hidden], widths[hiddenSizes.length], numClasses);
    this.#inputSize = inputSize;
  }

  protected checkSample(shape: number[]): void {
    const values = tf.util.sizeFromShape(shape);
    if (values === this.#inputSize) return;
    throw new UsageError(
      `MLPClassifier: inputSize is ${this.#inputSize}, but a sample has ${values} values. Set it to ${values}.`,
    );
  }
}

/** Convolutions of 3 × 3, each with ReLU and 2 × 2 max pooling, then one hidden layer. Images are channels-last. */
export class CNNClassifier extends Classifier {
  static readonly options = z.strictObject({
    inputShape: z.tuple([size, size, size]).default([28, 28, 1]).describe("Height, width and channels of an image."),
    channels: z.array(size).min(1).default([32, 64]).describe("Filters of each convolution."),
    hiddenSize: size.default(128).describe("Width of the hidden layer."),
    numClasses,
    dropout: dropout(0.25),
  });

  readonly #inputShape: number[];

  constructor(options?: z.input<typeof CNNClassifier.options>) {
    const settings = parseOptions("CNNClassifier", CNNClassifier.options, options);
    const { inputShape, channels, hiddenSize, dropout } = settings;
    const shrink = (side: number) => channels.reduce((length) => Math.floor((length - 2) / 2), side);
    const [height, width] = inputShape.slice(0, 2).map(shrink);
    if (height < 1 || width < 1) {
      throw new UsageError(
        `CNNClassifier: images of [${inputShape}] are too small for ${channels.length} convolutions. List fewer channels.`,
      );
    }
    // Pooling before ReLU gives the same values, and leaves ReLU a quarter of the work.
    const convolutions = channels.flatMap((filters) => [
      tf.layers.conv2d({ filters, kernelSize: 3 }),
      tf.layers.maxPooling2d({ poolSize: 2 }),
      tf.relu,
    ]);
    const hidden = new Linear(height * width * channels[channels.length - 1], hiddenSize);
    super([...convolutions, new Flatten(), hidden, tf.relu, new Dropout(dropout)], hiddenSize, settings.numClasses);
    this.#inputShape = inputShape;
    // One call makes the stock layers create their weights.
    tf.tidy(() => void this.forward(tf.zeros([1, ...inputShape])));
  }

  protected checkSample(shape: number[]): void {
    if (tf.util.arraysEqual(shape, this.#inputShape)) return;
    throw new UsageError(
      `CNNClassifier: inputShape is [${this.#inputShape}], but a sample is [${shape}]. It takes [height, width, channels].`,
    );
  }
}
