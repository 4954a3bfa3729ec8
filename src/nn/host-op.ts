/** Small integer work, such as numbering tokens, that is done in JavaScript and still shows in an exported graph. */
import type * as tf from "@tensorflow/tfjs";
import { Scoped } from "../backend/scoped.js";

type Inputs = Record<string, tf.Tensor>;
type Attrs = Record<string, unknown>;

export const hostOpListener = new Scoped<
  ((name: string, inputs: Inputs, attrs: Attrs, result: tf.Tensor) => void) | null
>(null);

export function hostOp(name: string, inputs: Inputs, attrs: Attrs, compute: () => tf.Tensor): tf.Tensor {
  const result = compute();
  hostOpListener.value?.(name, inputs, attrs, result);
  return result;
}
