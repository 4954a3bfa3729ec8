import * as tf from "@tensorflow/tfjs";
import { BYTES_PER_VALUE, tensorFromBytes, toStorage, writeTokens, type Storage } from "../../backend/index.js";
import { isNative } from "../../backend/storage.js";
import type { SafetensorsDtype, SafetensorsFile } from "../../io/index.js";
import { sliceShape, type TensorSlice } from "../../io/slices.js";
import { zeroVariable } from "../../nn/variables.js";
import { UsageError } from "../../support/errors.js";

const FLOATS: Partial<Record<SafetensorsDtype, Storage>> = { F32: "float32", BF16: "bfloat16", F16: "float16" };

export function savedStorage(file: SafetensorsFile, name: string): Storage {
  const { dtype } = file.info(name);
  const storage = FLOATS[dtype];
  if (storage) return storage;
  throw new UsageError(
    `${file.path}: "${name}" is ${dtype}, not F32, BF16 or F16. Use the model's unquantized folder.`,
  );
}

const PIECE_VALUES = 2 ** 18;

/** Reads weights through one buffer, because a buffer for each would pile up until the garbage collector came. */
export class WeightReader {
  #staging = new Uint8Array(0);

  read(file: SafetensorsFile, name: string, storage: Storage, slice?: TensorSlice): tf.Tensor {
    const { shape } = file.info(name);
    // Only the native engine can fill a tensor in place.
    const isLarge = !slice && shape.length === 2 && shape[0] * shape[1] > 4 * PIECE_VALUES && isNative();
    return tf.tidy(() =>
      isLarge ? this.#readInPieces(file, name, storage) : toStorage(this.#readAsSaved(file, name, slice), storage),
    );
  }

  #readAsSaved(file: SafetensorsFile, name: string, slice?: TensorSlice): tf.Tensor {
    const saved = savedStorage(file, name);
    const shape = slice ? sliceShape(file.info(name).shape, slice) : file.info(name).shape;
    const length = tf.util.sizeFromShape(shape) * BYTES_PER_VALUE[saved];
    if (this.#staging.length < length) this.#staging = new Uint8Array(length);
    return tensorFromBytes(file.readBytes(name, slice, this.#staging), shape, saved);
  }

  /** The matrix exists only in its final storage. */
  #readInPieces(file: SafetensorsFile, name: string, storage: Storage): tf.Tensor {
    const [rows, columns] = file.info(name).shape;
    const step = Math.ceil(PIECE_VALUES / columns);
    const matrix = zeroVariable([1, rows, columns], storage);
    try {
      for (let row = 0; row < rows; row += step) {
        const slice: TensorSlice = { axis: 0, ranges: [[row, Math.min(step, rows - row)]] };
        tf.tidy(() => writeTokens(matrix, tf.expandDims(this.#readAsSaved(file, name, slice), 0), row));
      }
      return tf.reshape(matrix, [rows, columns]);
    } finally {
      matrix.dispose();
    }
  }
}
