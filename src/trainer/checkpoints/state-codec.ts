import * as tf from "@tensorflow/tfjs";
import { UsageError } from "../../support/errors.js";
import type { StateValue } from "../../support/state.js";

/** Tensors whose names start with this are training state. Every other tensor in a checkpoint is a weight. */
export const STATE_PREFIX = "trainer/";
const MAX_DEPTH = 64;

// JSON has no tensors, NaN, infinities or -0, so those become objects with one key that starts with "$".
// A key of the state's own that starts with "$" gets a second one.
type Tagged = { $tensor?: string; $floats?: string; $number?: string };

function checkDepth(depth: number): void {
  if (depth > MAX_DEPTH)
    throw new UsageError(`Checkpoint state is nested more than ${MAX_DEPTH} deep, or refers to itself.`);
}

/** Turns state into JSON values, and moves its tensors to `tensors`. Call it in `tf.tidy`. */
export function encodeState(value: unknown, tensors: Map<string, tf.Tensor>, path: string[] = []): unknown {
  checkDepth(path.length);
  if (typeof value === "number") {
    if (Object.is(value, -0)) return { $number: "-0" };
    return Number.isFinite(value) ? value : { $number: String(value) };
  }
  if (value === null || value === undefined || typeof value === "string" || typeof value === "boolean") return value;
  if (value instanceof Float32Array || value instanceof tf.Tensor) {
    const name = STATE_PREFIX + path.map(encodeURIComponent).join("/");
    tensors.set(name, value instanceof Float32Array ? tf.tensor1d(value) : value);
    return value instanceof Float32Array ? { $floats: name } : { $tensor: name };
  }
  if (Array.isArray(value)) return value.map((item, index) => encodeState(item, tensors, [...path, String(index)]));
  if (![Object.prototype, null].includes(Object.getPrototypeOf(value))) {
    throw new UsageError(
      `A checkpoint cannot hold the ${value.constructor.name} at ${path.join(".")}. ` +
        "Use numbers, strings, booleans, tensors, Float32Arrays, arrays and plain objects.",
    );
  }
  return Object.fromEntries(
    Object.entries(value).map(([key, item]) => [
      key.replace(/^\$/, "$$$$"),
      encodeState(item, tensors, [...path, key]),
    ]),
  );
}

export function decodeState(value: unknown, read: (name: string) => tf.Tensor, depth = 0): StateValue {
  checkDepth(depth);
  if (typeof value !== "object" || value === null) return value as StateValue;
  if (Array.isArray(value)) return value.map((item) => decodeState(item, read, depth + 1));
  const { $tensor, $floats, $number }: Tagged = value;
  if ($number !== undefined) return Number($number);
  if ($tensor !== undefined) return read($tensor);
  if ($floats !== undefined) return Float32Array.from(read($floats).dataSync());
  return Object.fromEntries(
    Object.entries(value).map(([key, item]) => [key.replace(/^\$/, ""), decodeState(item, read, depth + 1)]),
  );
}
