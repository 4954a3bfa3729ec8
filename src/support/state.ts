import type * as tf from "@tensorflow/tfjs";

/** What a checkpoint can hold. Numbers may be NaN or infinite. */
export type StateValue = null | boolean | number | string | tf.Tensor | Float32Array | StateValue[] | State;

export interface State {
  [key: string]: StateValue;
}

/** Tensors in a state are borrowed in both directions: whoever receives one copies it and never disposes it. */
export interface Stateful {
  stateDict(): State;
  loadStateDict(state: State): void;
}

export function isStateful<T>(value: T): value is T & Stateful {
  const { stateDict, loadStateDict } = (value ?? {}) as Partial<Stateful>;
  return typeof stateDict === "function" && typeof loadStateDict === "function";
}

/** Settings or fitted state: numbers, strings, booleans, arrays and plain objects. Undefined is saved as null. */
export type Description = object;

/** Something whose settings a checkpoint records. */
export interface Described {
  savedSettings?(): Description;
  trainingSettings?(): Description;
}
