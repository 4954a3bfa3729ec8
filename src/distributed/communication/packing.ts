import { deserialize, serialize } from "node:v8";
import * as tf from "@tensorflow/tfjs";
import { type ElementType, tensorBytes, tensorFromBytes } from "../../backend/index.js";
import { elementTypeOf } from "../../backend/native-backend.js";
import { UsageError } from "../../support/errors.js";

const MAX_DEPTH = 64;

type PackedTensor = { $tensor: ElementType | "string"; shape: number[]; data: Uint8Array | string[] };

/** Copies nested arrays, maps and plain objects. `change` may give something else for any object among them. */
function mapObjects(value: unknown, change: (found: object) => unknown, depth = 0): unknown {
  if (typeof value !== "object" || value === null) return value;
  if (depth > MAX_DEPTH) throw new UsageError(`A value sent between ranks is nested more than ${MAX_DEPTH} deep.`);
  const changed = change(value);
  if (changed !== value) return changed;
  const inner = (item: unknown) => mapObjects(item, change, depth + 1);
  if (Array.isArray(value)) return value.map(inner);
  if (value instanceof Map) return new Map([...value].map(([key, item]) => [key, inner(item)]));
  if (Object.getPrototypeOf(value) !== Object.prototype) return value;
  return Object.fromEntries(Object.entries(value).map(([key, item]) => [key, inner(item)]));
}

function packTensor(tensor: tf.Tensor): PackedTensor {
  const { shape, dtype } = tensor;
  if (dtype === "string") return { $tensor: dtype, shape, data: tensor.dataSync<"string">() };
  return { $tensor: elementTypeOf(tensor), shape, data: tensorBytes(tensor) };
}

function unpackTensor({ $tensor: type, shape, data }: PackedTensor): tf.Tensor {
  return type === "string" ? tf.tensor(data, shape, type) : tensorFromBytes(data as Uint8Array, shape, type);
}

/** A value as bytes, with any tensors in it. */
export function pack(value: unknown): Uint8Array {
  return serialize(mapObjects(value, (found) => (found instanceof tf.Tensor ? packTensor(found) : found)));
}

export function unpack(bytes: Uint8Array): unknown {
  return mapObjects(deserialize(bytes), (found) => ("$tensor" in found ? unpackTensor(found as PackedTensor) : found));
}
