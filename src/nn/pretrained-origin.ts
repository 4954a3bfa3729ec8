/** Remembers which variables still hold exactly what was read from a pretrained model's files. */
import type * as tf from "@tensorflow/tfjs";

export interface PretrainedFiles {
  folder: string;
  /** For a model from the hub. */
  name?: string;
  revision?: string;
  /** Of the weight files. Undefined if they have changed since they were read. */
  sha256(): string | undefined;
}

export interface Origin {
  files: PretrainedFiles;
  /** The weight's name there. Absent if it was converted while it loaded, as quantized weights are. */
  source?: string;
}

const origins = new WeakMap<tf.Tensor, Origin>();

export const originOf = (variable: tf.Tensor): Origin | undefined => origins.get(variable);

/** The origin holds until the variable is first assigned to. */
export function setOrigin(variable: tf.Variable, origin: Origin): void {
  origins.set(variable, origin);
  const value = (tensor: tf.Tensor) => {
    origins.delete(variable);
    Reflect.deleteProperty(variable, "assign");
    variable.assign(tensor);
  };
  Object.defineProperty(variable, "assign", { value, configurable: true, writable: true });
}
