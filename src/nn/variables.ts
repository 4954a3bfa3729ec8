import * as tf from "@tensorflow/tfjs";
import { BYTES_PER_VALUE, storageOf, tensorBytes, tensorFromBytes, toStorage, type Storage } from "../backend/index.js";
import { makingWeight } from "../backend/out-of-memory.js";
import { isBuildingEmpty, placeholder } from "./placeholders.js";

const everTrainable = new WeakSet<tf.Variable>();

/** A frozen parameter is still a parameter; a variable that was never trainable is a buffer. */
export function isParameter(variable: tf.Variable): boolean {
  if (variable.trainable) everTrainable.add(variable);
  return everTrainable.has(variable);
}

export function parameter(shape: number[], next: (index: number) => number): tf.Variable {
  if (isBuildingEmpty()) return placeholder(shape, () => parameter(shape, next));
  const variable = makingWeight(shape, () => {
    const values = new Float32Array(tf.util.sizeFromShape(shape));
    for (let i = 0; i < values.length; i++) values[i] = next(i);
    return tf.tidy(() => tf.variable(tf.tensor(values, shape)));
  });
  everTrainable.add(variable);
  return variable;
}

export const constantParameter = (shape: number[], value: number): tf.Variable => parameter(shape, () => value);

export const uniformParameter = (shape: number[], bound: number): tf.Variable =>
  parameter(shape, () => (2 * Math.random() - 1) * bound);

export const standardNormal = (): number =>
  Math.sqrt(-2 * Math.log(1 - Math.random())) * Math.cos(2 * Math.PI * Math.random());

export const normalParameter = (shape: number[], deviation: number): tf.Variable =>
  parameter(shape, () => deviation * standardNormal());

/** Zeros that are never trained, made without a float32 copy. */
export function zeroVariable(shape: number[], storage: Storage): tf.Variable {
  const bytes = new Uint8Array(tf.util.sizeFromShape(shape) * BYTES_PER_VALUE[storage]);
  return tf.tidy(() => tf.variable(tensorFromBytes(bytes, shape, storage), false));
}

/** A copy with memory of its own. `tf.clone` shares memory, which optimizers then update in place. */
export function copyOf(tensor: tf.Tensor): tf.Tensor {
  const format = tensor.dtype === "int32" || tensor.dtype === "bool" ? tensor.dtype : storageOf(tensor);
  return tensorFromBytes(tensorBytes(tensor), tensor.shape, format);
}

/** Overwrites a variable with a copy of `value`, in the storage that the variable already has. */
export function assignCopy(variable: tf.Variable, value: tf.Tensor): void {
  tf.tidy(() => {
    const copy = copyOf(value);
    const converts = variable.dtype === "float32" && storageOf(copy) !== storageOf(variable);
    variable.assign(converts ? toStorage(copy, storageOf(variable)) : copy);
  });
}

/** Why `value` cannot be loaded into `variable`, if it cannot. */
export function describeMismatch(name: string, variable: tf.Tensor, value: unknown): string | undefined {
  if (!(value instanceof tf.Tensor)) return `"${name}" is not a tensor`;
  if (value.dtype === variable.dtype && tf.util.arraysEqual(value.shape, variable.shape)) return undefined;
  return `"${name}" is ${value.dtype} [${value.shape}] in the saved state but ${variable.dtype} [${variable.shape}] here`;
}
