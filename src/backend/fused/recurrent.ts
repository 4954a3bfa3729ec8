/** The recurrent layers of tf.layers over whole sequences, as one native kernel each way. */
import * as tf from "@tensorflow/tfjs";
import type { ACTIVATION_CODES } from "../addon.js";
import { differentiable, isRecordingGradients, runKernel } from "../engine-hook.js";
import { isHalf } from "../formats.js";
import type { KernelPrecision } from "../kernel-precision.js";
import { declareTraits } from "../kernel-traits.js";
import { storageOf } from "../storage.js";
import { asMatrix, gradientStorage } from "./gradients.js";
import { product } from "./product.js";

declareTraits(["Recur", "RecurGrad"], { exempt: true });

/** In the order of `Kind` in src/native/ops/recurrent.cc. */
export const CELLS = ["SimpleRNNCell", "GRUCell", "LSTMCell"] as const;

export interface Cell {
  kind: (typeof CELLS)[number];
  activation: keyof typeof ACTIVATION_CODES;
  gateActivation: keyof typeof ACTIVATION_CODES;
}

export type RecurAttrs = Cell & { precision: KernelPrecision; keepsSteps: boolean };

interface Sequences {
  /** The input's part of each gate's sum, with the bias: [steps, batch, gates · units]. */
  x: tf.Tensor;
  /** [units, gates · units] */
  kernel: tf.Tensor;
  /** [states, batch, units] */
  initial: tf.Tensor;
  /** bool [steps, batch]. Where it is false, the state stays as it was. */
  mask?: tf.Tensor;
  /** [batch, units]: what dropout multiplies the state by at every step. */
  factors?: tf.Tensor;
}

const present = (tensors: Record<string, tf.Tensor | undefined>) =>
  Object.fromEntries(Object.entries(tensors).filter(([, tensor]) => tensor)) as Record<string, tf.Tensor>;

/** The state after each step, [steps, batch, units]. An LSTM's last cell state follows as one more step. */
export function recur(cell: Cell, { x, kernel, initial, mask, factors }: Sequences): tf.Tensor {
  const storage = storageOf(x);
  const attrs = {
    ...cell,
    precision: isHalf(storage) ? storage : "float32",
    keepsSteps: isRecordingGradients(),
  } as const;
  const constants = present({ kernel, mask, factors });
  let names: string[] = [];
  const forward = (save: (tensors: tf.Tensor[]) => void) => {
    const [y, gates, states, others] = runKernel<tf.Tensor[]>("Recur", { ...constants, x, initial }, attrs);
    const saved = present({ ...constants, gates, states, others });
    names = Object.keys(saved);
    save(Object.values(saved));
    return y;
  };
  return differentiable({ x, kernel, initial }, forward, (dy, tensors) => {
    const saved = Object.fromEntries(names.map((name, i) => [name, tensors[i]]));
    const [dx, dInitial] = runKernel<tf.Tensor[]>("RecurGrad", { ...saved, dy }, attrs);
    const options = { transposeA: true, precision: attrs.precision, output: gradientStorage(saved.kernel) };
    const through = (states: tf.Tensor, sums: tf.Tensor) =>
      product({ a: asMatrix(states), b: asMatrix(sums) }, options);
    const dKernel = () => {
      if (cell.kind !== "GRUCell") return through(saved.states, dx);
      const [gates, candidate] = tf.split(dx, [2 * kernel.shape[0], kernel.shape[0]], 2);
      return tf.concat([through(saved.states, gates), through(saved.others, candidate)], 1);
    };
    return { x: () => dx, kernel: dKernel, initial: () => dInitial };
  });
}
