/** The quantized weights of a folder: those that it was saved with, and those made while it loads. */
import { basename } from "node:path";
import * as tf from "@tensorflow/tfjs";
import type { TensorSlice } from "../../io/slices.js";
import { Linear } from "../../nn/index.js";
import { quantize, type QuantizationConfig } from "../../quantization/index.js";
import {
  explaining,
  manifestIn,
  readQuantized,
  storedNames,
  type Manifest,
} from "../../quantization/tensors/manifest.js";
import type { QuantizedTensor } from "../../quantization/tensors/quantized-tensor.js";
import { UsageError } from "../../support/errors.js";
import { checkFolder } from "./folder.js";
import type { ConvertHook } from "./load.js";
import { QUANTIZED_PREFIX, WeightFiles } from "./weight-files.js";

/** A `convert` hook that quantizes each linear layer but the head, as soon as it has been read. */
export function quantizingOnLoad(folder: string, config: QuantizationConfig): ConvertHook {
  checkFolder(folder);
  const files = new WeightFiles(folder);
  files.close();
  if (files.shards.some(({ path }) => basename(path).startsWith(QUANTIZED_PREFIX))) {
    throw new UsageError(`The weights in ${folder} are quantized already, so remove quantization.`);
  }
  return (path, layer, _config, { isHead }) =>
    layer instanceof Linear && !isHead ? explaining(path, () => quantize(layer, config)) : layer;
}

export class QuantizedWeights {
  readonly #entries: Manifest["weights"];

  constructor(private readonly files: WeightFiles) {
    const manifests = files.shards.map(({ path, metadata }) => explaining(path, () => manifestIn(metadata)));
    this.#entries = Object.assign({}, ...manifests.map((manifest) => manifest?.weights));
  }

  get names(): string[] {
    return Object.keys(this.#entries);
  }

  has(name: string): boolean {
    return Object.hasOwn(this.#entries, name);
  }

  /** The tensors in the files that make up a weight. */
  partsOf(name: string): string[] {
    return Object.values(storedNames(name, this.#entries[name]));
  }

  read(name: string, shape: number[], slice?: TensorSlice): QuantizedTensor {
    const { files } = this;
    const entry = this.#entries[name];
    const { path } = files.fileOf(name);
    if (!tf.util.arraysEqual(entry.shape, shape)) {
      throw new UsageError(
        `${path}: "${name}" is [${entry.shape}], but config.json calls for [${shape}]. Use the config and weights of one model.`,
      );
    }
    const whole = explaining(path, () => readQuantized(name, entry, (part) => files.fileOf(part).read(part)));
    if (!slice) return whole;
    try {
      return whole.select(slice);
    } finally {
      whole.dispose();
    }
  }
}
