import * as tf from "@tensorflow/tfjs";
import { storageOf } from "../../backend/index.js";
import { Linear, type Module } from "../../nn/index.js";
import { isParameter } from "../../nn/variables.js";
import { WeightReader } from "./read-weight.js";
import { WeightFiles } from "./weight-files.js";

const FIELD = { configurable: true, enumerable: true, writable: true };

/**
 * Keeps the weights of a folder's projections on disk, for a conversion that must see the whole model before it
 * changes a layer. A weight is read when it is asked for, and lasts until another is, or until it is replaced.
 */
export class DeferredWeights {
  readonly #reader = new WeightReader();
  readonly #waiting = new Map<Linear, () => tf.Variable>();
  #files?: WeightFiles;
  #latest?: { layer: Linear; weight: tf.Variable };

  constructor(private readonly folder: string) {}

  /** The `convert` hook of `fromPretrained`. The head stays, because it may be tied. */
  readonly defer = (path: string, layer: Module): void => {
    if (!(layer instanceof Linear) || path === "lm_head") return;
    const [name, storage] = [`${path}.weight`, storageOf(layer.weight)];
    const read = () => {
      const file = (this.#files ??= new WeightFiles(this.folder)).fileOf(name);
      const weight = tf.tidy(() => tf.variable(this.#reader.read(file, name, storage)));
      isParameter(weight);
      return weight;
    };
    layer.weight.dispose();
    this.#waiting.set(layer, read);
    // Not enumerable, so that listing the model's parameters reads nothing.
    Object.defineProperty(layer, "weight", {
      enumerable: false,
      get: () => {
        if (this.#latest?.layer !== layer) this.#dropLatest();
        return (this.#latest ??= { layer, weight: read() }).weight;
      },
      set: (value: unknown) => {
        this.#waiting.delete(layer);
        Object.defineProperty(layer, "weight", { ...FIELD, value });
      },
    });
  };

  /** Reads for good every weight that was not replaced. */
  settle(): void {
    for (const [layer, read] of this.#waiting) layer.weight = read();
  }

  close(): void {
    this.#dropLatest();
    this.#files?.close();
  }

  #dropLatest(): void {
    if (this.#latest && !this.#latest.weight.isDisposed) this.#latest.weight.dispose();
    this.#latest = undefined;
  }
}
