/** Tensors to and from the raw little-endian bytes of their storage. */
import * as tf from "@tensorflow/tfjs";
import { UsageError } from "../support/errors.js";
import type { ElementType } from "./addon.js";
import { BYTES_PER_VALUE, decodingTable, encode } from "./formats.js";
import { ELEMENT_BYTES, nativeBackend } from "./native-backend.js";
import { markStorage, storageOf } from "./storage.js";

const bytesOf = (array: ArrayBufferView) => new Uint8Array(array.buffer, array.byteOffset, array.byteLength);

export function tensorBytes(tensor: tf.Tensor): Uint8Array {
  if (tensor.dtype === "string" || tensor.dtype === "complex64") {
    throw new UsageError(`A ${tensor.dtype} tensor has no raw bytes. Use float32, int32 or bool.`);
  }
  tensor.throwIfDisposed();
  const backend = nativeBackend();
  if (backend) return backend.readBytes(tensor);
  const storage = storageOf(tensor);
  const values = tensor.dataSync();
  if (storage === "float32") return bytesOf(values.slice());
  const codes = new (BYTES_PER_VALUE[storage] === 2 ? Uint16Array : Uint8Array)(values.length);
  values.forEach((value, i) => (codes[i] = encode(value, storage)));
  return bytesOf(codes);
}

/** Copies `bytes`, which may start at any offset. */
export function tensorFromBytes(bytes: Uint8Array, shape: number[], type: ElementType): tf.Tensor {
  const expected = tf.util.sizeFromShape(shape) * ELEMENT_BYTES[type];
  if (bytes.byteLength !== expected) {
    throw new UsageError(`A ${type} tensor of shape [${shape}] takes ${expected} bytes, not ${bytes.byteLength}.`);
  }
  const backend = nativeBackend();
  if (backend) return backend.tensorFromBytes(bytes, shape, type);
  const { buffer } = new Uint8Array(bytes);
  if (type === "float32") return tf.tensor(new Float32Array(buffer), shape, type);
  if (type === "int32") return tf.tensor(new Int32Array(buffer), shape, type);
  if (type === "bool") return tf.tensor(new Uint8Array(buffer), shape, type);
  const table = decodingTable(type);
  const codes = BYTES_PER_VALUE[type] === 2 ? new Uint16Array(buffer) : new Uint8Array(buffer);
  return markStorage(
    tf.tensor(
      Float32Array.from(codes, (code) => table[code]),
      shape,
    ),
    type,
  );
}
