/** Runs the stock recurrent layers, and so also the bidirectional ones, on the whole-sequence kernel. */
import * as tf from "@tensorflow/tfjs";
import { ACTIVATION_CODES } from "./addon.js";
import { dropout } from "./fused/dropout.js";
import { CELLS, recur, type Cell } from "./fused/recurrent.js";
import { fusedDense } from "./fused/stock-ops.js";
import { cellParts, stockLayerPrototype } from "./layers-internals.js";

const isStock = (layer: tf.layers.Layer, className: string) =>
  Object.getPrototypeOf(layer) === stockLayerPrototype(className) && !Object.hasOwn(layer, "call");

/** Nothing for a user's own cell, or one that the kernel cannot compute. */
function describeCell(layer: tf.layers.Layer): Cell | undefined {
  const kind = CELLS.find((name) => isStock(layer, name));
  if (!kind) return undefined;
  const { activation, recurrentActivation = activation, dropoutFunc } = cellParts(layer);
  const names = [activation, recurrentActivation].map((each) => each.getClassName());
  if (dropoutFunc || !names.every((name) => Object.hasOwn(ACTIVATION_CODES, name))) return undefined;
  return { kind, activation: names[0], gateActivation: names[1] } as Cell;
}

const countStates = ({ kind }: Cell) => (kind === "LSTMCell" ? 2 : 1);

/** A sequence keeps one mask for all its steps. */
const dropoutFactors = (shape: number[], rate: number) =>
  rate > 0 && rate < 1 ? dropout(tf.fill(shape, 1, "float32"), rate) : undefined;

interface Sequences {
  /** [steps, batch, features] */
  x: tf.Tensor;
  mask?: tf.Tensor;
  training?: boolean;
}

function runCell(layer: tf.layers.Layer, cell: Cell, { x, mask, training }: Sequences, given?: tf.Tensor[]) {
  const { kernel, recurrentKernel, bias, units, ...rates } = cellParts(layer);
  const [steps, batch, features] = x.shape;
  const inputFactors = training ? dropoutFactors([batch, features], rates.dropout) : undefined;
  const factors = training ? dropoutFactors([batch, units], rates.recurrentDropout) : undefined;
  const sums = fusedDense(inputFactors ? tf.mul(x, inputFactors) : x, kernel.read(), bias?.read(), "linear");
  const initial = given ? tf.stack(given) : tf.fill([countStates(cell), batch, units], 0, "float32");
  const all = recur(cell, { x: sums, kernel: recurrentKernel.read(), initial, mask, factors });
  const at = (step: number) => tf.reshape(tf.slice(all, step, 1), [batch, units]);
  return {
    sequence: () => tf.slice(all, 0, steps),
    last: () => at(steps - 1),
    states: () => Array.from({ length: countStates(cell) }, (_, i) => at(steps - 1 + i)),
  };
}

export interface RecurrentCall {
  mask?: tf.Tensor | null;
  training?: boolean;
  initialState?: tf.Tensor[] | null;
}

/** What the layer's `call` returns, or nothing if the stock code has to run. */
export function callRecurrent(layer: tf.RNN, input: tf.Tensor, { mask, training, initialState }: RecurrentCall) {
  const isStack = isStock(layer.cell, "StackedRNNCells");
  const layers = isStack ? cellParts(layer.cell).cells : [layer.cell];
  const cells = layers.map(describeCell);
  if (input.rank !== 3 || !cells.every((cell) => cell !== undefined)) return undefined;
  const [batch, steps, features] = input.shape;
  const given = initialState ?? (layer.stateful ? layer.states : undefined);
  const sizes = [layer.cell.stateSize].flat();
  const isState = (x: unknown, i: number) =>
    x instanceof tf.Tensor && x.dtype === "float32" && tf.util.arraysEqual(x.shape, [batch, sizes[i]]);
  if (given && !(given.length === sizes.length && given.every(isState))) return undefined;
  if (mask && !(mask instanceof tf.Tensor && tf.util.arraysEqual(mask.shape, [batch, steps]))) return undefined;
  if (features !== cellParts(layers[0]).kernel.shape[0]) return undefined;

  const swap = (x: tf.Tensor) => tf.transpose(x, [1, 0, 2].slice(0, x.rank));
  const byStep = (x: tf.Tensor) => (layer.goBackwards ? tf.reverse(swap(x), 0) : swap(x));
  const settings = { mask: mask ? byStep(tf.cast(mask, "bool")) : undefined, training };
  // A stack lists the states of its last cell first.
  const unused = given && [...given];
  const results: ReturnType<typeof runCell>[] = [];
  cells.forEach((cell, i) => {
    const x = results[0]?.sequence() ?? byStep(input);
    results.unshift(runCell(layers[i], cell, { x, ...settings }, unused?.splice(-countStates(cell))));
  });
  const states = layer.stateful || layer.returnState ? results.flatMap((result) => result.states()) : [];
  const output = layer.returnSequences ? swap(results[0].sequence()) : results[0].last();
  if (layer.stateful) layer.resetStates(states, training);
  return layer.returnState ? [output, ...states] : output;
}
