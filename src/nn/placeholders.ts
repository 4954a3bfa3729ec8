/** Builds modules without weights, so that a model costs no memory until it is filled, and never holds random ones. */
import * as tf from "@tensorflow/tfjs";
import { Scoped } from "../backend/scoped.js";

const buildingEmpty = new Scoped(false);
const initializers = new WeakMap<tf.Variable, () => tf.Variable>();

export const isBuildingEmpty = (): boolean => buildingEmpty.value;

/** The parameters of the layers that `build` makes have a shape and no values. Replace each before it is used. */
export const withoutWeights = <Result>(build: () => Result): Result => buildingEmpty.with(true, build);

export function placeholder(shape: number[], initialize: () => tf.Variable): tf.Variable {
  const fields = { shape, size: tf.util.sizeFromShape(shape), dtype: "float32", dataId: {}, trainable: true };
  const variable = Object.assign(Object.create(tf.Variable.prototype) as tf.Variable, fields, { dispose() {} });
  initializers.set(variable, initialize);
  return variable;
}

/** A real variable with the initial values that a placeholder stands for. Any other variable has them already. */
export const initialized = (variable: tf.Variable): tf.Variable => initializers.get(variable)?.() ?? variable;

export const isPlaceholder = (variable: tf.Variable): boolean => initializers.has(variable);
