import * as tf from "@tensorflow/tfjs";
import { z } from "zod";
import { Dropout, Flatten, Linear } from "../nn/index.js";
import { UsageError } from "../support/errors.js";
import { parseOptions } from "../support/options.js";
import { classWeightOption } from "./tasks/losses.js";
import { imageShapeOption, numClassesOption, StackClassifier } from "./tasks/stack-classifier.js";

const size = z.int().positive();
const dropout = (share: number) =>
  z.number().min(0).lt(1).default(share).describe("Share of hidden values dropped in training.");

/** Fully connected layers with ReLU, for table rows or flattened images. */
export class MLPClassifier extends StackClassifier {
  static readonly options = z.strictObject({
    inputSize: size.optional().describe("Values in one sample. By default the data's, or 784."),
    hiddenSizes: z.array(size).max(1024).default([512, 512]).describe("Width of each hidden layer."),
    numClasses: numClassesOption,
    dropout: dropout(0),
    classWeight: classWeightOption,
  });

  constructor(options?: z.input<typeof MLPClassifier.options>) {
    const settings = parseOptions("MLPClassifier", MLPClassifier.options, options);
    const { hiddenSizes, dropout } = settings;
    const build = ([inputSize]: number[]) => {
      const widths = [inputSize, ...hiddenSizes];
      const hidden = hiddenSizes.flatMap((width, i) => [new Linear(widths[i], width), tf.relu, new Dropout(dropout)]);
      return { layers: [new Flatten(), ...hidden], width: widths[hiddenSizes.length] };
    };
    super({ settings, usualShape: [784], build });
  }
}

/** Convolutions of 3 × 3, each with ReLU and 2 × 2 max pooling, then one hidden layer. Images are channels-last. */
export class CNNClassifier extends StackClassifier {
  static readonly options = z.strictObject({
    inputShape: imageShapeOption,
    channels: z.array(size).min(1).default([32, 64]).describe("Filters of each convolution."),
    hiddenSize: size.default(128).describe("Width of the hidden layer."),
    numClasses: numClassesOption,
    dropout: dropout(0.25),
    classWeight: classWeightOption,
  });

  constructor(options?: z.input<typeof CNNClassifier.options>) {
    const settings = parseOptions("CNNClassifier", CNNClassifier.options, options);
    const { channels, hiddenSize, dropout } = settings;
    const shrink = (side: number) => channels.reduce((length) => Math.floor((length - 2) / 2), side);
    const build = (inputShape: number[]) => {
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
      return { layers: [...convolutions, new Flatten(), hidden, tf.relu, new Dropout(dropout)], width: hiddenSize };
    };
    // A stack too deep for 28 pixels still has to be built before its data is known.
    const side = channels.length <= 3 ? 28 : 3 * 2 ** Math.min(channels.length, 7) - 2;
    super({ settings, usualShape: [side, side, 1], build });
  }
}
