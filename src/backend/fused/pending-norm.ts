/**
 * In tf.layers, batch normalization, the residual sum and the rectifier are three layers. The first two can return a
 * pending tensor, which is on the tape like any other but is computed only if something reads it. The rectifier then
 * runs all three as one kernel, and neither the values nor the gradients between them ever exist.
 */
import * as tf from "@tensorflow/tfjs";
import { callSite, differentiable, retain } from "../engine-hook.js";
import { isHalf } from "../formats.js";
import { precisionPolicy } from "../kernel-precision.js";
import { normalizeInto } from "../kernels/batch-norm.js";
import { nativeBackend, type NativeBackend } from "../native-backend.js";
import { storageOf } from "../storage.js";
import { batchNormGradients, normalizeChannels, type BatchNormAttrs, type Operands } from "./batch-norm.js";

interface Pending {
  /** As the tape knows them. */
  operands: Operands;
  /** Our own handles on their data, until the tensor is computed or freed. */
  held: Operands;
  attrs: BatchNormAttrs;
  tape: unknown;
}

const pendingTensors = new WeakMap<tf.Tensor, Pending>();

const mapOperands = (operands: Operands, change: (tensor: tf.Tensor, name: keyof Operands) => tf.Tensor) =>
  Object.fromEntries(
    Object.entries(operands).map(([name, x]) => [name, change(x, name as keyof Operands)]),
  ) as Operands;

/** Whether each of the three steps would store its result as `x` is stored. */
function keepsStorage(x: tf.Tensor): boolean {
  const [policy, storage] = [precisionPolicy.value, storageOf(x)];
  if (!policy) return storage === "float32";
  const follows = (kernel: string) => (policy(kernel) ?? storage) === storage;
  return (storage === "float32" || isHalf(storage)) && ["BatchNorm", "Add", "Relu"].every(follows);
}

/** As `normalizeChannels`, without an activation. */
export function normalizeLater(operands: Operands, attrs: BatchNormAttrs): tf.Tensor {
  const { x, weight, bias, mean, variance } = operands;
  if (!keepsStorage(x)) return normalizeChannels(operands, attrs);
  const backend = nativeBackend() as NativeBackend;
  const held = mapOperands(operands, retain);
  const forward = (save: (tensors: tf.Tensor[]) => void) => {
    save([x, weight, bias, mean, variance]);
    const compute = (target: number) => normalizeInto(backend, held, attrs, target);
    return backend.deferredTensor(x.shape, storageOf(x), compute, () => tf.dispose(held));
  };
  const y = differentiable(operands, forward, (dy, saved) => batchNormGradients(dy, saved, attrs));
  pendingTensors.set(y, { operands, held, attrs, tape: callSite().tape });
  return y;
}

/** Nothing unless `y` is still pending, and what it was made from can be used again in its place. */
function unwrap(y: tf.Tensor): Pick<Pending, "operands" | "attrs"> | undefined {
  const pending = pendingTensors.get(y);
  if (!pending || pending.held.x.isDisposed || pending.tape !== callSite().tape || !keepsStorage(y)) return undefined;
  const { held, attrs, tape } = pending;
  const isIntact = (x: tf.Tensor, name: keyof Operands) => !x.isDisposed && x.dataId === held[name]?.dataId;
  const operands = mapOperands(pending.operands, (x, name) => (isIntact(x, name) ? x : (held[name] as tf.Tensor)));
  // A gradient cannot find its way through our own handles, but the statistics need none.
  const keepsPaths = (["x", "weight", "bias", "residual"] as const).every(
    (name) => operands[name] === pending.operands[name],
  );
  return !tape || keepsPaths ? { operands, attrs } : undefined;
}

/** The pending sum of a pending tensor and another, or nothing. */
export function addToPending(y: tf.Tensor, residual: tf.Tensor): tf.Tensor | undefined {
  const found = unwrap(y);
  const isAlike = residual.dtype === "float32" && tf.util.arraysEqual(residual.shape, y.shape);
  if (!found || found.operands.residual || !isAlike || storageOf(residual) !== storageOf(y)) return undefined;
  return normalizeLater({ ...found.operands, residual }, found.attrs);
}

/** The activation of a pending tensor, or nothing. */
export function activatePending(y: tf.Tensor, activation: BatchNormAttrs["activation"]): tf.Tensor | undefined {
  const found = unwrap(y);
  return found && normalizeChannels(found.operands, { ...found.attrs, activation });
}
