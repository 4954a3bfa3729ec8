import * as tf from "@tensorflow/tfjs";
import { tensorBytes, toStorage } from "../../backend/index.js";

/** q8_0 stores each run of this many values of a row as one float16 scale and as many signed bytes. */
export const BLOCK = 32;
const BLOCK_BYTES = 2 + BLOCK;

const narrowed = (storage: "float32" | "float16" | "bfloat16") => (tensor: tf.Tensor) =>
  tensorBytes(toStorage(tensor, storage));

/** Rounds as ggml does, so that the bytes are those of llama.cpp's own tools. */
function toQ8(tensor: tf.Tensor): Uint8Array {
  const values = tensor.dataSync<"float32">();
  const scales = new Float32Array(values.length / BLOCK);
  const bytes = new Uint8Array(scales.length * BLOCK_BYTES);
  for (let block = 0; block < scales.length; block++) {
    const [from, to] = [block * BLOCK, block * BLOCK_BYTES + 2];
    let largest = 0;
    for (let at = 0; at < BLOCK; at++) largest = Math.max(largest, Math.abs(values[from + at]));
    scales[block] = largest / 127;
    const inverse = scales[block] === 0 ? 0 : Math.fround(1 / scales[block]);
    for (let at = 0; at < BLOCK; at++) {
      const scaled = Math.fround(values[from + at] * inverse);
      bytes[to + at] = Math.trunc(scaled + (scaled < 0 ? -0.5 : 0.5));
    }
  }
  const halves = narrowed("float16")(tf.tensor1d(scales));
  for (let block = 0; block < scales.length; block++) {
    bytes[block * BLOCK_BYTES] = halves[2 * block];
    bytes[block * BLOCK_BYTES + 1] = halves[2 * block + 1];
  }
  return bytes;
}

const FLOAT16_MAX = 65504;

/** For each type: ggml's number, llama.cpp's for a file that mostly holds it, and the largest value that it can hold. */
export const TENSOR_TYPES = {
  float32: { id: 0, fileType: 0, bytesPerValue: 4, max: Number.MAX_VALUE, encode: narrowed("float32") },
  float16: { id: 1, fileType: 1, bytesPerValue: 2, max: FLOAT16_MAX, encode: narrowed("float16") },
  bfloat16: { id: 30, fileType: 32, bytesPerValue: 2, max: Number.MAX_VALUE, encode: narrowed("bfloat16") },
  q8_0: { id: 8, fileType: 7, bytesPerValue: BLOCK_BYTES / BLOCK, max: 127 * FLOAT16_MAX, encode: toQ8 },
};
