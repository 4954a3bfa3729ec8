/** Hands each op, and each read of values, to whoever is tracing or compiling. */
import * as tf from "@tensorflow/tfjs";
import "../backend/index.js";
import {
  DeferredTensor,
  onValuesRead,
  runKernel,
  scheduleKernels,
  wrapCustomGradients,
  wrapDifferentiator,
  type KernelResult,
} from "../backend/engine-hook.js";
import { Scoped } from "../backend/scoped.js";

export type Attrs = Record<string, unknown>;

/** One kernel, or one function with a custom gradient. */
export interface OpCall {
  target: string;
  /** The kernel's name for each input; none where it takes a list. */
  keys?: string[];
  inputs: tf.Tensor[];
  attrs: Attrs;
  /** Whether it is one of Trencadis's own functions with a gradient, such as a stock layer's fused product. */
  isOwn?: boolean;
}

export interface Interceptor {
  call(op: OpCall, run: () => KernelResult): KernelResult;
  read?(): void;
}

export const interceptor = new Scoped<Interceptor | null>(null);

export const CUSTOM_GRADIENT = "CustomGradient";

/** The tfjs ops that are a custom gradient instead of a kernel, and how to run one again. */
const COMPOSITES = [
  { scope: "logSoftmax__op", target: "LogSoftmax", run: ([logits]: tf.Tensor[]) => tf.logSoftmax(logits) },
  {
    scope: "softmaxCrossEntropy__op",
    target: "SoftmaxCrossEntropy",
    run: ([labels, logits]: tf.Tensor[]) =>
      tf.losses.softmaxCrossEntropy(labels, logits, undefined, 0, tf.Reduction.NONE),
  },
];

/** Runs an op that was put off, on the data of its inputs. */
export function runOp({ target, keys, attrs }: Omit<OpCall, "inputs">, inputs: tf.Tensor[]): tf.Tensor {
  const composite = COMPOSITES.find((candidate) => candidate.target === target);
  if (composite) return composite.run(inputs);
  return runKernel(target, keys ? Object.fromEntries(keys.map((key, i) => [key, inputs[i]])) : inputs, attrs);
}

/** An op goes on the tape after the ops that made its inputs, so those run first. */
function computeDeferred(inputs: (tf.Tensor | undefined)[]): void {
  for (const input of inputs) if (input && isDeferred(input)) input.source.dataId();
}

// `instanceof` is true of every tensor: tfjs answers it by looking for methods.
export const isDeferred = (tensor: tf.Tensor): tensor is DeferredTensor => tensor.constructor === DeferredTensor;

/** The kernels inside an op are not ops of their own. */
function intercept(current: Interceptor, op: OpCall, next: () => KernelResult): KernelResult {
  return interceptor.with(null, () => current.call(op, () => (computeDeferred(op.inputs), next())));
}

let hasDeferred = false;

/** Until something is compiled, a kernel pays for one test. */
export function expectDeferredTensors(): void {
  hasDeferred = true;
}

scheduleKernels((next) => (target, given, attrs) => {
  const current = interceptor.value;
  if (!current) {
    if (hasDeferred) computeDeferred(Object.values(given));
    return next(target, given, attrs);
  }
  const present = Object.entries(given).filter((entry): entry is [string, tf.Tensor] => Boolean(entry[1]));
  const keys = Array.isArray(given) ? undefined : present.map(([key]) => key);
  const op = { target, keys, inputs: present.map(([, input]) => input), attrs: (attrs ?? {}) as Attrs };
  return intercept(current, op, () => next(target, given, attrs));
});

wrapCustomGradients((scope, inputs, run) => {
  const current = interceptor.value;
  if (!current) return (computeDeferred(inputs), run());
  const target = COMPOSITES.find((composite) => composite.scope === scope)?.target ?? CUSTOM_GRADIENT;
  return intercept(current, { target, inputs, attrs: {}, isOwn: scope === "custom" }, run) as tf.Tensor;
});

onValuesRead(() => interceptor.value?.read?.());

// Only the forward pass is traced or compiled. The backward pass is that of whatever ran in it.
wrapDifferentiator((next) => (f, xs, dy, allowNone) => {
  const current = interceptor.value;
  return interceptor.with(null, () => next(() => interceptor.with(current, f), xs, dy, allowNone));
});

/** The attributes that are set, copied so that the caller may change its arrays. */
export function copyAttrs(attrs: Attrs): Attrs {
  const copy = (value: unknown): unknown => (Array.isArray(value) ? value.map(copy) : value);
  const copied: Attrs = {};
  for (const key in attrs) if (attrs[key] !== undefined) copied[key] = copy(attrs[key]);
  return copied;
}
