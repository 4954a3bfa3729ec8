import * as tf from "@tensorflow/tfjs";
import { suggest } from "../support/options.js";
import { UsageError } from "../support/errors.js";
import { DataSlots } from "./data-slots.js";
import { differentiable, runKernel } from "./engine-hook.js";
import { BYTES_PER_VALUE, roundValues, type Storage } from "./formats.js";

export const NATIVE_BACKEND = "trencadis";

export function isNative(): boolean {
  return tf.getBackend() === NATIVE_BACKEND;
}

// Kept beside the data rather than in a backend, so that it holds on every engine and survives a move between them.
const narrowStorages = new DataSlots<Storage>("storage");

/** How a tensor's values are stored. To TensorFlow.js its dtype is float32 in every case. */
export function storageOf(tensor: Pick<tf.TensorInfo, "dataId">): Storage {
  return narrowStorages.get(tensor.dataId) ?? "float32";
}

/** Declares the storage of fresh data whose values it can hold exactly. */
export function markStorage<T extends Pick<tf.TensorInfo, "dataId">>(tensor: T, storage: Storage): T {
  if (storage !== "float32") narrowStorages.set(tensor.dataId, storage);
  return tensor;
}

tf.registerGradient({ kernelName: "ToStorage", gradFunc: (dy) => ({ x: () => tf.clone(dy as tf.Tensor) }) });

/** Rounds a tensor into another storage. The gradient passes straight through. */
export function toStorage<T extends tf.Tensor>(x: T, storage: Storage): T {
  if (!Object.hasOwn(BYTES_PER_VALUE, storage)) {
    throw new UsageError(`Unknown storage "${storage}". ${suggest(String(storage), Object.keys(BYTES_PER_VALUE))}`);
  }
  if (x.dtype !== "float32") throw new UsageError(`toStorage needs a float32 tensor, not ${x.dtype}. Cast it first.`);
  if (storageOf(x) === storage) return tf.clone(x);
  if (isNative()) return runKernel<T>("ToStorage", { x }, { storage });
  const round = () => markStorage(tf.tensor(roundValues(x.dataSync<"float32">(), storage), x.shape), storage);
  return differentiable({ x }, round, (dy) => ({ x: () => tf.clone(dy) })) as T;
}
