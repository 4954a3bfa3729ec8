import * as tf from "@tensorflow/tfjs";
import { BYTES_PER_VALUE, tensorFromBytes, toStorage, type Storage } from "../../backend/index.js";
import type { SafetensorsDtype, SafetensorsFile } from "../../io/index.js";
import { sliceShape, type TensorSlice } from "../../io/slices.js";
import { UsageError } from "../../support/errors.js";

const FLOATS: Partial<Record<SafetensorsDtype, Storage>> = { F32: "float32", BF16: "bfloat16", F16: "float16" };

export function savedStorage(file: SafetensorsFile, name: string): Storage {
  const { dtype } = file.info(name);
  const storage = FLOATS[dtype];
  if (storage) return storage;
  throw new UsageError(`${file.path}: "${name}" is ${dtype}, not F32, BF16 or F16. Use the model's unquantized folder.`);
}

/** Reads weights through one buffer, because a buffer for each would pile up until the garbage collector came. */
export class WeightReader {
  #staging = new Uint8Array(0);

  read(file: SafetensorsFile, name: string, storage: Storage, slice?: TensorSlice): tf.Tensor {
    const saved = savedStorage(file, name);
    const shape = slice ? sliceShape(file.info(name).shape, slice) : file.info(name).shape;
    const length = tf.util.sizeFromShape(shape) * BYTES_PER_VALUE[saved];
    if (this.#staging.length < length) this.#staging = new Uint8Array(length);
    const bytes = file.readBytes(name, slice, this.#staging);
    return tf.tidy(() => toStorage(tensorFromBytes(bytes, shape, saved), storage));
  }
}
