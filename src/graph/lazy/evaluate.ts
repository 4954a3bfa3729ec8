/** Computes a value: by a fused kernel where a rule matches the ops that lead to it, and op by op elsewhere. */
import * as tf from "@tensorflow/tfjs";
import { carriesGradient, runAt } from "../../backend/engine-hook.js";
import { isHalf, type Storage } from "../../backend/formats.js";
import { precisionPolicy, runningPrecision, type KernelPrecision } from "../../backend/kernel-precision.js";
import { storageOf, toStorage } from "../../backend/storage.js";
import { UsageError } from "../../support/errors.js";
import { interceptor, runOp } from "../intercept.js";
import { narrowingOf } from "./narrowing.js";
import { outstanding, type PendingOp, type Value } from "./value.js";

export interface Fusion {
  name: string;
  /** Where the matched ops begin. Gradients flow to these. */
  inputs: (Value | undefined)[];
  /** Masks and labels: if a gradient may be asked for one, the fusion is dropped. */
  constants?: Value[];
  /** Whether `run` can store a 16-bit product's result as float32. */
  widens?: boolean;
  /** Whether `run` can store a float32 result in 16 bits. */
  narrows?: boolean;
  /** Returns a new tensor, best in the storage `output`, or nothing if the data turns out not to fit. */
  run(dataOf: (value: Value) => tf.Tensor, precision: KernelPrecision, output: Storage): tf.Tensor | undefined;
}

export type Rule = (root: Value) => Fusion | undefined;

const PRODUCTS = new Set(["BatchMatMul", "_FusedMatMul", "Conv2D", "FusedConv2D", "Linear", "Attention"]);
const VIEWS = new Set(["Identity", "Cast", "Reshape"]);
const DECLINED = Symbol("declined");

const dataOf = (value: Value) => value.data as tf.Tensor;

/** The ops between a fusion's inputs and its root, and the scalars that its rule has read. */
function spanOf(root: Value, given: Set<Value>) {
  const inner = new Set([root]);
  const scalars = new Set<Value>();
  for (const value of inner) {
    for (const input of value.op?.inputs ?? []) if (!given.has(input)) (input.op ? inner : scalars).add(input);
  }
  return { inner, scalars };
}

/** Nothing outside a match may want a value from inside it. */
function isSelfContained(root: Value, inner: Set<Value>, given: Set<Value>): boolean {
  const viewsInput = (value: Value): boolean =>
    given.has(value) || (value.op !== undefined && VIEWS.has(value.op.target) && viewsInput(value.op.inputs[0]));
  const isPrivate = (value: Value) =>
    !value.isReturned && !value.tensor.kept && [...value.users].every((user) => inner.has(user));
  return [...inner].every((value) => value === root || isPrivate(value) || viewsInput(value));
}

/** A fusion multiplies in the precision that its products had. One without any has that of its result. */
function precisionOf(root: Value, inner: Set<Value>, { widens }: Fusion): Storage | undefined {
  const products = [...inner].filter((value) => PRODUCTS.has(value.op?.target ?? ""));
  const [precision = root.storage, ...others] = products.map((value) => value.storage);
  if (others.some((other) => other !== precision)) return undefined;
  return precision === root.storage || (widens && root.storage === "float32") ? precision : undefined;
}

/** Runs `compute` where `value`'s op was called, and shows it on the tape as reading the user's own tensors. */
function settle(value: Value, inputs: Iterable<Value>, compute: () => tf.Tensor): void {
  const { site, policy } = value.op as PendingOp;
  const names = new Map([...inputs].map((input) => [dataOf(input), input.tensor]));
  const inScope = () =>
    interceptor.with(null, () => runningPrecision.with(null, () => precisionPolicy.with(policy, compute)));
  value.resolve(runAt(site, inScope, (y) => names.set(y, value.tensor)));
}

function runFusion(root: Value, fusion: Fusion, precision: Storage, constants: Value[]): tf.Tensor {
  if (constants.some((constant) => carriesGradient(constant.tensor))) throw DECLINED;
  const kernelPrecision = isHalf(precision) ? precision : "float32";
  const policy = isHalf(precision) ? () => precision : null;
  const output = (fusion.narrows && narrowingOf(root)) || root.storage;
  const y = precisionPolicy.with(policy, () => fusion.run(dataOf, kernelPrecision, output));
  if (y === undefined) throw DECLINED;
  if (!(y instanceof tf.Tensor) || y.dtype !== root.dtype || !tf.util.arraysEqual(y.shape, root.shape)) {
    const given = y instanceof tf.Tensor ? `${y.dtype} [${y.shape}]` : "no tensor";
    throw new UsageError(
      `The replacement of "${fusion.name}" gave ${given} where its pattern gives ${root.dtype} [${root.shape}].`,
    );
  }
  return y.dtype === "float32" && storageOf(y) !== output ? toStorage(y, output) : y;
}

/** Yields each value that it needs first. Returns the name of the fusion that it used. */
function* compute(root: Value, rules: readonly Rule[]): Generator<Value, string | undefined> {
  for (const rule of rules) {
    const fusion = rule(root);
    if (!fusion) continue;
    const { constants = [] } = fusion;
    const given = new Set([...fusion.inputs, ...constants].filter((input) => input !== undefined));
    const { inner, scalars } = spanOf(root, given);
    const precision = precisionOf(root, inner, fusion);
    if (!precision || !isSelfContained(root, inner, given)) continue;
    yield* given;
    // An input may have needed one of the inner values, and computing that may have freed other inputs.
    if ([...inner].some((value) => !value.op) || [...given].some((value) => !value.data)) continue;
    try {
      settle(root, given, () => runFusion(root, fusion, precision, [...constants, ...scalars]));
    } catch (error) {
      if (error === DECLINED) continue;
      throw error;
    }
    // An inner value that is asked for after all is computed then.
    for (const value of inner) outstanding.delete(value);
    return fusion.name;
  }
  const op = root.op as PendingOp;
  yield* op.inputs;
  settle(root, op.inputs, () => runOp(op, op.inputs.map(dataOf)));
  return undefined;
}

/** A stack of our own, because a chain of waiting ops may be deeper than JavaScript's. */
export function evaluate(value: Value, rules: readonly Rule[], onFusion: (name: string) => void): void {
  const stack = [compute(value, rules)];
  while (stack.length > 0) {
    const step = stack[stack.length - 1].next();
    if (!step.done && step.value.op) stack.push(compute(step.value, rules));
    if (step.done) stack.pop();
    if (step.done && step.value) onFusion(step.value);
  }
}
