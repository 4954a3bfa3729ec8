// The inputs of the races. peers/inputs.py makes the same numbers, so both sides go through the same batches.
import { readFileSync } from "node:fs";

export const WORKLOADS = JSON.parse(readFileSync(new URL("workloads.json", import.meta.url), "utf8"));

export const BATCHES = 10;

function hash(index, seed) {
  let bits = Math.imul(index + 1, 0x9e3779b1) + seed;
  bits = Math.imul(bits ^ (bits >>> 16), 0x85ebca6b);
  return Math.imul(bits ^ (bits >>> 13), 0xc2b2ae35) >>> 8;
}

function filled(tf, shape, dtype, value) {
  const values = new (dtype === "int32" ? Int32Array : Float32Array)(tf.util.sizeFromShape(shape));
  for (let i = 0; i < values.length; i++) values[i] = value(i);
  return tf.tensor(values, shape, dtype);
}

export const uniform = (tf, shape, seed) => filled(tf, shape, "float32", (i) => hash(i, seed) / 2 ** 24);

export const integers = (tf, shape, below, seed) => filled(tf, shape, "int32", (i) => hash(i, seed) % below);

export const eachBatch = (make) => Array.from({ length: BATCHES }, (_, seed) => make(seed));
