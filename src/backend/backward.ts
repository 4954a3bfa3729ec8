/** Backpropagation that frees the tape node by node. The stock one holds everything until the pass ends. */
import * as tf from "@tensorflow/tfjs";
import { words } from "../support/words.js";
import {
  isRecordingGradients,
  isReached,
  onTapeNode,
  recordOn,
  wrapDifferentiator,
  type Gradients,
  type TapeNode,
} from "./engine-hook.js";
import { precisionPolicy } from "./kernel-precision.js";
import "./stock-gradients.js";
import { storageOf, toStorage } from "./storage.js";

/** The gradients of these read only the shapes of what they saved, and a disposed tensor keeps its shape. */
const NEED_ONLY_SHAPES = new Map(
  words("Add AddN Sub Sum Mean Reshape ExpandDims Slice Concat PadV2").map((name) => [name, tf.getGradient(name)]),
);

onTapeNode(({ kernelName, saved }) => {
  // A gradient that the user has registered since may read more.
  const known = NEED_ONLY_SHAPES.get(kernelName);
  if (known && known === tf.getGradient(kernelName)) for (const tensor of saved) tensor.dispose();
});

export function releaseTape(tape: TapeNode[]): void {
  for (const node of tape) tf.dispose(node.saved);
}

/** The ids of the tensors that depend on `xs`. */
function dependents(tape: TapeNode[], xs: tf.Tensor[]): Set<number> {
  const ids = new Set(xs.map((x) => x.id));
  for (const node of tape) {
    if (!Object.values(node.inputs).some((input) => input && ids.has(input.id))) continue;
    for (const output of node.outputs) if (isReached(node, output)) ids.add(output.id);
  }
  return ids;
}

const isGradientOf = (input: tf.Tensor, dx: tf.Tensor) =>
  dx.dtype === "float32" && tf.util.arraysEqual(dx.shape, input.shape);

function checkGradient(node: TapeNode, key: string, input: tf.Tensor, dx: tf.Tensor): void {
  if (isGradientOf(input, dx)) return;
  throw new Error(
    `Error in gradient for op ${node.kernelName}: the gradient of input '${key}' is ${dx.dtype} [${dx.shape}], ` +
      `but the input needs float32 [${input.shape}].`,
  );
}

/** Two 16-bit gradients of one tensor add up to a 16-bit one. */
const followInputs = () => undefined;

/** An input's gradient from its other uses. A thunk may take `total` out, change it in place, and return the whole sum. */
export interface GradientSoFar {
  total?: tf.Tensor;
}

function propagate(node: TapeNode, wanted: Set<number>, totals: Map<number, tf.Tensor>): void {
  const dys = node.outputs.map((output) => totals.get(output.id));
  const inputs = Object.entries(node.inputs).filter(([, input]) => input && wanted.has(input.id));
  if (inputs.length === 0 || dys.every((dy) => !dy)) return;
  if (!node.gradient) throw new Error(`Cannot compute gradient: gradient function not found for ${node.kernelName}.`);
  const thunks = node.gradient(dys);
  for (const [key, input] of inputs as [string, tf.Tensor][]) {
    // Indices and labels have no gradient, where tfjs would throw.
    const mayLackOne = input.dtype === "int32" || input.dtype === "bool";
    if (!(key in thunks)) {
      if (mayLackOne) continue;
      throw new Error(`Cannot backprop through input ${key}. Available gradients found: ${Object.keys(thunks)}.`);
    }
    const earlier = totals.get(input.id);
    const sum: GradientSoFar = { total: earlier };
    const dx = (thunks[key] as (sum: GradientSoFar) => tf.Tensor)(sum);
    if (mayLackOne && !isGradientOf(input, dx)) continue;
    checkGradient(node, key, input, dx);
    // A gradient function may hand back a tensor that it does not own, so each total is a handle of our own.
    const total = earlier && sum.total ? precisionPolicy.with(followInputs, () => tf.add(earlier, dx)) : tf.clone(dx);
    totals.set(input.id, tf.keep(total));
    earlier?.dispose();
  }
}

/** Gets each gradient as soon as it is complete, while the backward pass goes on. */
export interface GradientSink {
  /** The tensors that will get a gradient, in the order of `take`. */
  begin(xs: tf.Tensor[]): void;
  /** Consumes a gradient, and returns the tensor that the pass is to give in its place. */
  take(gradient: tf.Tensor): tf.Tensor;
  /** Called before anything that `take` returned is read. */
  end(): void;
}

/** For each of `xs` that `y` depends on, the last node to add to its gradient. They are in the order of completion. */
function completingNodes(tape: TapeNode[], y: tf.Tensor, xs: tf.Tensor[], wanted: Set<number>) {
  const sources = new Map(xs.map((x) => [x.id, x]));
  const reached = new Set([y.id]);
  const completing = new Map<tf.Tensor, TapeNode>();
  for (const node of tape.toReversed()) {
    if (!node.outputs.some(({ id }) => reached.has(id))) continue;
    for (const input of Object.values(node.inputs)) {
      if (!input || !wanted.has(input.id)) continue;
      reached.add(input.id);
      const x = sources.get(input.id);
      if (x) completing.delete(x);
      if (x) completing.set(x, node);
    }
  }
  return [...completing];
}

/** Consumes a tape. Each gradient has the storage of its tensor or a wider one. */
export function backpropagate(
  tape: TapeNode[],
  y: tf.Tensor,
  dy: tf.Tensor | undefined,
  xs: tf.Tensor[],
  sink?: GradientSink,
) {
  const wanted = dependents(tape, xs);
  const sources = new Set(xs.map((x) => x.id));
  const awaited = sink ? completingNodes(tape, y, xs, wanted) : [];
  sink?.begin(awaited.map(([x]) => x));
  const totals = new Map<number, tf.Tensor>();
  try {
    if (wanted.has(y.id)) totals.set(y.id, tf.keep(dy ? tf.clone(dy) : tf.ones(y.shape)));
    for (let node = tape.at(-1); node; tape.pop(), node = tape.at(-1)) {
      tf.tidy(() => propagate(node, wanted, totals));
      tf.dispose(node.saved);
      for (const { id } of node.outputs) {
        if (sources.has(id)) continue;
        totals.get(id)?.dispose();
        totals.delete(id);
      }
      while (sink && awaited[0]?.[1] === node) {
        const [[x]] = awaited.splice(0, 1);
        // The tape cannot tell that a path through integers has no gradient.
        totals.set(x.id, tf.keep(sink.take(totals.get(x.id) ?? tf.zeros(x.shape))));
      }
    }
    sink?.end();
    return xs.map((x) => {
      const total = totals.get(x.id);
      return total && toStorage(total, storageOf(x) === "float32" ? "float32" : storageOf(total));
    });
  } finally {
    for (const total of totals.values()) total.dispose();
  }
}

const pendingAfterBackward = new Set<() => void>();

/** Calls back once, when the backward pass that is running has ended. */
export function afterBackward(callback: () => void): void {
  pendingAfterBackward.add(callback);
}

export function differentiate(
  f: () => tf.Tensor,
  xs: tf.Tensor[],
  dy?: tf.Tensor,
  allowNone = false,
  sink?: GradientSink,
): Gradients {
  if (xs.length === 0) throw new Error("gradients() received an empty list of xs.");
  if (dy && dy.dtype !== "float32") throw new Error(`dy must have 'float32' dtype, but has '${dy.dtype}'`);
  const tape: TapeNode[] = [];
  try {
    const value = recordOn(tape, () => tf.tidy("forward", f), xs);
    if (!(value instanceof tf.Tensor)) throw new Error("The result y returned by f() must be a tensor.");
    const grads = backpropagate(tape, value, dy ?? undefined, xs, sink);
    if (!allowNone && grads.every((grad) => !grad)) {
      throw new Error(
        "Cannot compute gradient of y=f(x) with respect to x. " +
          "Make sure that the f you passed encloses all operations that lead from x to y.",
      );
    }
    return { value, grads };
  } finally {
    releaseTape(tape);
    const callbacks = [...pendingAfterBackward];
    pendingAfterBackward.clear();
    for (const callback of callbacks) callback();
  }
}

// A gradient of a gradient needs the inner tape whole, which is what the stock pass leaves.
wrapDifferentiator(
  (stock) => (f, xs, dy, allowNone) => (isRecordingGradients() ? stock : differentiate)(f, xs, dy, allowNone),
);
