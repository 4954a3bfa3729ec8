import type * as tf from "@tensorflow/tfjs";
import { wrapKernelRunner } from "./engine-hook.js";

/** The tensors are borrowed: read them during the call and keep none. */
export interface KernelEvent {
  name: string;
  inputs: tf.Tensor[];
  outputs: tf.Tensor[];
  milliseconds: number;
}

const observers = new Set<(event: KernelEvent) => void>();
let hidden = false;

/** Reports every kernel, forward and backward, until the returned function is called. */
export function observeKernels(observer: (event: KernelEvent) => void): () => void {
  observers.add(observer);
  return () => void observers.delete(observer);
}

export const isObserved = (): boolean => observers.size > 0;

wrapKernelRunner((next) => (name, inputs, attrs) => {
  if (observers.size === 0 || hidden) return next(name, inputs, attrs);
  // Kernels run by this kernel, or by an observer, are not reported.
  hidden = true;
  try {
    const start = performance.now();
    const result = next(name, inputs, attrs);
    const milliseconds = performance.now() - start;
    const given = Object.values(inputs).filter((input): input is tf.Tensor => Boolean(input));
    for (const observer of observers) observer({ name, inputs: given, outputs: [result].flat(), milliseconds });
    return result;
  } finally {
    hidden = false;
  }
});
