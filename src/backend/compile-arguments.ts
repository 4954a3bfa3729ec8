// `LayersModel.compile` drops the arguments that tfjs has not implemented. The Trainer needs them.
import * as tf from "@tensorflow/tfjs";

const argumentsOf = new WeakMap<object, Record<string, unknown>>();

for (const { prototype } of [tf.LayersModel, tf.Sequential]) {
  const { compile } = prototype;
  prototype.compile = function (this: tf.LayersModel, args) {
    compile.call(this, args);
    argumentsOf.set(this, { ...args });
  };
}

/** What the model's latest `compile` was given. */
export const compileArguments = (model: tf.LayersModel): Record<string, unknown> => argumentsOf.get(model) ?? {};
