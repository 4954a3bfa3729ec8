import type * as tf from "@tensorflow/tfjs";
import { isRecordingGradients } from "../engine-hook.js";
import { captureScopes } from "../scoped.js";

/** A cheap way to get a tensor again, exactly, from inputs that the tape holds anyway. */
export interface Origin {
  inputs: tf.Tensor[];
  recompute(inputs: tf.Tensor[]): tf.Tensor;
}

const origins = new WeakMap<tf.Tensor, Origin>();

export function rememberOrigin(compute: (...inputs: tf.Tensor[]) => tf.Tensor, inputs: tf.Tensor[]): tf.Tensor {
  const output = compute(...inputs);
  if (isRecordingGradients()) {
    const reenter = captureScopes();
    origins.set(output, { inputs, recompute: (saved) => reenter(() => compute(...saved)) });
  }
  return output;
}

export function originOf(tensor: tf.Tensor): Origin | undefined {
  const origin = origins.get(tensor);
  return origin?.inputs.some((input) => input.isDisposed) ? undefined : origin;
}
