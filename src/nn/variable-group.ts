import type * as tf from "@tensorflow/tfjs";

/** One weight that is held as several variables, such as FP8 values and their scales. They load only together. */
export abstract class VariableGroup {
  /** @internal Each variable with what its name adds to the group's: "" or "_scale". */
  abstract suffixedVariables(): [suffix: string, variable: tf.Variable][];
}
