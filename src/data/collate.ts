import * as tf from "@tensorflow/tfjs";
import { UsageError } from "../support/errors.js";

export type Batch = { xs: tf.Tensor; ys: tf.Tensor };

function shapeOf(value: unknown): number[] {
  if (value instanceof tf.Tensor) return value.shape;
  if (!Array.isArray(value) && !ArrayBuffer.isView(value)) return [];
  const list = value as ArrayLike<unknown>;
  return [list.length, ...shapeOf(list[0])];
}

const isNumeric = (value: unknown): boolean => (Array.isArray(value) ? isNumeric(value[0]) : typeof value !== "object");

function stack(values: unknown[], field: string): tf.Tensor {
  const shapes = new Set(values.map((value) => `[${shapeOf(value)}]`));
  if (shapes.size > 1) {
    throw new UsageError(
      `DataLoader cannot stack ${field}: one batch has the shapes ${[...shapes].slice(0, 2).join(" and ")}. ` +
        `Pad the samples, or pass a collate function.`,
    );
  }
  if (values[0] instanceof tf.Tensor) return tf.stack(values as tf.Tensor[]);
  const isInteger = values[0] instanceof Int32Array || values[0] instanceof Uint8Array;
  return tf.tensor(values as tf.TensorLike, [values.length, ...shapeOf(values[0])], isInteger ? "int32" : undefined);
}

/** Stacks samples along a new first axis, field by field. */
export function collate(samples: unknown[], field = "sample"): tf.TensorContainer {
  if (samples.some((sample) => sample === undefined || sample === null)) {
    throw new UsageError(`DataLoader: ${field} is missing from a batch. Every sample needs the same fields.`);
  }
  const [first] = samples;
  if (first instanceof tf.Tensor || ArrayBuffer.isView(first) || isNumeric(first)) return stack(samples, field);
  const column = (key: string) =>
    collate(
      samples.map((sample) => (sample as Record<string, unknown>)[key]),
      `${field}.${key}`,
    );
  const keys = Object.keys(first as object);
  return Array.isArray(first) ? keys.map(column) : Object.fromEntries(keys.map((key) => [key, column(key)]));
}
