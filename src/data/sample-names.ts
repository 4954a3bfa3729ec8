import type * as tf from "@tensorflow/tfjs";

const namers = new WeakMap<tf.Tensor, (row: number) => string>();

/** Records what each row of a batch's labels belongs to, for a report of mistakes. The batch stays plain tensors. */
export function withSampleNames(ys: tf.Tensor, nameOf: (row: number) => string): tf.Tensor {
  namers.set(ys, nameOf);
  return ys;
}

/** The text, table row or image file behind a label, if its data module said. */
export const sampleName = (ys: tf.Tensor, row: number): string | undefined => namers.get(ys)?.(row);
