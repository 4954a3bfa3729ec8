/** Values that JavaScript supplies anew at every step, also when the step is replayed. */
import * as tf from "@tensorflow/tfjs";

type Make = () => tf.Tensor;

let supply = (make: Make): tf.Tensor => make();

/** The tensor that `make` returns. A replay calls `make` again at each step, so it must read nothing from the step. */
export const fresh = (make: Make): tf.Tensor => supply(make);

/** Lets a recording see each fresh value of `step`. */
export function supplyingFresh<T>(supplier: typeof supply, step: () => T): T {
  const outer = supply;
  supply = supplier;
  try {
    return step();
  } finally {
    supply = outer;
  }
}

const randomWord = () => Math.floor(Math.random() * 2 ** 32) | 0;

/** An int32 `[2]` key for a counter-based generator. It follows `Math.random`, and so `seedEverything`. */
export const drawSeed = (): tf.Tensor => fresh(() => tf.tensor1d([randomWord(), randomWord()], "int32"));
