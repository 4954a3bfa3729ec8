import type * as tf from "@tensorflow/tfjs";
import type { TensorSlice } from "../io/slices.js";

/** One weight that is held as several variables, such as FP8 values and their scales. They load only together. */
export abstract class VariableGroup {
  /** [outputs, inputs]. */
  abstract readonly shape: number[];

  /** @internal Some of its rows or columns, as a group of the same kind. */
  abstract select(slice: TensorSlice): VariableGroup;

  abstract dispose(): void;

  /** @internal Each variable with what its name adds to the group's: "" or "_scale". */
  abstract suffixedVariables(): [suffix: string, variable: tf.Variable][];
}
