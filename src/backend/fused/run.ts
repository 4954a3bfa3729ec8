/** What the fused ops share: the choice between a native kernel and its plain definition, and checks of shapes. */
import * as tf from "@tensorflow/tfjs";
import { UsageError } from "../../support/errors.js";
import { runKernel } from "../engine-hook.js";
import { precisionPolicy, runInPrecision, runningPrecision } from "../kernel-precision.js";
import { isNative } from "../storage.js";

export function run<Inputs extends Record<string, tf.Tensor | undefined>>(
  name: string,
  inputs: Inputs,
  attrs: object,
  plain: (inputs: Inputs) => tf.Tensor,
): tf.Tensor {
  // The tape cannot hold an absent input.
  const given = {} as Inputs;
  for (const key in inputs) if (inputs[key]) given[key] = inputs[key];
  if (isNative()) return runKernel(name, given, attrs);
  const inFloat32 = (rounded: Inputs) =>
    precisionPolicy.with(null, () => runningPrecision.with(null, () => plain(rounded)));
  return tf.tidy(() => runInPrecision(name, given, (rounded) => inFloat32(rounded as Inputs))) as tf.Tensor;
}

export function expectShapes(
  holds: boolean,
  op: string,
  rule: string,
  tensors: Record<string, tf.Tensor | undefined>,
): void {
  if (holds) return;
  const given = Object.entries(tensors).flatMap(([name, t]) => (t ? [`${name} is ${t.dtype} [${t.shape}]`] : []));
  throw new UsageError(`${op} needs ${rule}, but ${given.join(", ")}.`);
}

export const hasShape = (x: tf.Tensor | undefined, shape: number[]) => !x || tf.util.arraysEqual(x.shape, shape);
export const areFloat = (...tensors: (tf.Tensor | undefined)[]) => tensors.every((x) => !x || x.dtype === "float32");
