/** A folder's weights under the names, and in the layout, of the family's modules. */
import * as tf from "@tensorflow/tfjs";
import { toStorage, type Storage } from "../../backend/index.js";
import type { TensorSlice } from "../../io/slices.js";
import { isWithin } from "../../nn/names.js";
import { dtypeAmong } from "../../precision/dtypes.js";
import type { QuantizedTensor } from "../../quantization/tensors/quantized-tensor.js";
import { UsageError } from "../../support/errors.js";
import type { Family, ModelConfig } from "../families/family.js";
import { familyOf } from "../families/registry.js";
import { QuantizedWeights } from "./quantized-weights.js";
import { savedStorage, WeightReader } from "./read-weight.js";
import { WeightFiles } from "./weight-files.js";

export const dtypeSchema = dtypeAmong(["float32", "bfloat16", "float16", "auto"]);

/** Names are those of a model with a head, such as "bert.pooler.dense.weight", also where the folder has none. */
export class SavedWeights {
  readonly #files: WeightFiles;
  readonly #quantized: QuantizedWeights;
  readonly #reader = new WeightReader();
  readonly #family: Family;
  /** Each weight's name in the files. */
  readonly #saved = new Map<string, string>();

  /** `headNames` are the weights that may lie beside those of a backbone that was saved without its field's name. */
  constructor(folder: string, config: ModelConfig, headNames: string[] = []) {
    this.#family = familyOf(config);
    this.#files = new WeightFiles(folder);
    try {
      this.#quantized = new QuantizedWeights(this.#files);
      this.#mapNames(headNames);
    } catch (error) {
      this.close();
      throw error;
    }
  }

  #mapNames(headNames: string[]): void {
    const { weights: layout, backbone } = this.#family;
    const quantized = this.#quantized.names;
    const parts = new Set(quantized.flatMap((name) => this.#quantized.partsOf(name)));
    const names = [
      ...this.#files.names.filter((name) => !parts.has(name) && !layout?.ignored?.test(name)),
      ...quantized,
    ];
    const isBare = !names.some((name) => isWithin(name, backbone.field));
    for (const saved of names) {
      const own = layout?.rename?.(saved) ?? saved;
      const name = isBare && !headNames.includes(own) && own !== "lm_head.weight" ? `${backbone.field}.${own}` : own;
      const other = this.#saved.get(name);
      if (other)
        throw new UsageError(`${this.#files.folder} holds both "${other}" and "${saved}", which are one weight.`);
      this.#saved.set(name, saved);
    }
  }

  get names(): string[] {
    return [...this.#saved.keys()];
  }

  has(name: string): boolean {
    return this.#saved.has(name);
  }

  savedName(name: string): string {
    return this.#saved.get(name) ?? name;
  }

  isQuantized(name: string): boolean {
    return this.#quantized.has(this.savedName(name));
  }

  #isTransposed(name: string): boolean {
    return this.#family.weights?.transposed?.test(name) ?? false;
  }

  /** Refuses a weight that is missing, of another shape, or not of floats. */
  check(name: string, shape: number[]): void {
    const saved = this.savedName(name);
    if (this.isQuantized(name)) return;
    const file = this.#files.fileOf(saved);
    const [found, wanted] = [file.info(saved).shape, this.#isTransposed(name) ? shape.toReversed() : shape];
    savedStorage(file, saved);
    if (tf.util.arraysEqual(found, wanted)) return;
    throw new UsageError(
      `${file.path}: "${saved}" is [${found}], but config.json calls for [${wanted}]. Use the config and weights of one model.`,
    );
  }

  storageOf(name: string): Storage {
    return savedStorage(this.#files.fileOf(this.savedName(name)), this.savedName(name));
  }

  read(name: string, storage: Storage, slice?: TensorSlice): tf.Tensor {
    const saved = this.savedName(name);
    const file = this.#files.fileOf(saved);
    if (!this.#isTransposed(name)) return this.#reader.read(file, saved, storage, slice);
    const across = slice && { ...slice, axis: 1 - slice.axis };
    return tf.tidy(() => toStorage(tf.transpose(this.#reader.read(file, saved, storage, across)), storage));
  }

  readQuantized(name: string, shape: number[], slice?: TensorSlice): QuantizedTensor {
    return this.#quantized.read(this.savedName(name), shape, slice);
  }

  areEqual(first: string, second: string): boolean {
    return this.#files.areEqual(this.savedName(first), this.savedName(second));
  }

  close(): void {
    this.#files.close();
  }
}
