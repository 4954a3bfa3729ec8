import * as tf from "@tensorflow/tfjs";
import { storageOf } from "../../backend/index.js";
import { Linear } from "../../nn/index.js";
import { isParameter } from "../../nn/variables.js";
import type { ConvertHook } from "./load.js";
import { SavedWeights } from "./saved-weights.js";

const FIELD = { configurable: true, enumerable: true, writable: true };

/**
 * Keeps the weights of a folder's projections on disk, for a conversion that must see the whole model before it
 * changes a layer. A weight is read when it is asked for, and lasts until another is, or until it is replaced.
 */
export class DeferredWeights {
  readonly #waiting = new Map<Linear, () => tf.Variable>();
  #files?: SavedWeights;
  #latest?: { layer: Linear; weight: tf.Variable };

  /** The `convert` hook of `fromPretrained`. The head stays, because it may be tied. */
  readonly defer: ConvertHook = (path, layer, config, { isHead, folder }) => {
    if (!(layer instanceof Linear) || isHead) return;
    const [name, storage] = [`${path}.weight`, storageOf(layer.weight)];
    const read = () => {
      const files = (this.#files ??= new SavedWeights(folder, config));
      const weight = tf.tidy(() => tf.variable(files.read(name, storage)));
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
