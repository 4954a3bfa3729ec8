/**
 * One compiled call. The user's JavaScript runs as it always does; only kernels that could be part of a pattern are
 * put off, until something needs their values. It keeps nothing from an earlier call, so nothing can be stale.
 */
import * as tf from "@tensorflow/tfjs";
import { beforeTapeCloses, gradientOrder, tensorIdMark, type KernelResult } from "../../backend/engine-hook.js";
import { isNative } from "../../backend/storage.js";
import { UsageError, warnOnce } from "../../support/errors.js";
import { interceptor, isDeferred, type Interceptor, type OpCall } from "../intercept.js";
import { attention } from "../rules/attention.js";
import { crossEntropy } from "../rules/cross-entropy.js";
import { dense } from "../rules/dense.js";
import { gelu } from "../rules/gelu.js";
import { norm } from "../rules/norm.js";
import { registeredPatterns } from "../rules/registered.js";
import { userCaller } from "./caller.js";
import { evaluate, type Rule } from "./evaluate.js";
import { inferLayout, isInferable } from "./infer.js";
import { outstanding, Value, type Evaluator } from "./value.js";

/** What happened in a compiled call. */
export interface CompileReport {
  /** How often each pattern was replaced. */
  fusions: Record<string, number>;
  /** Why some of the code ran eagerly. */
  graphBreaks: string[];
}

const BUILT_IN_RULES = [attention, norm, gelu, crossEntropy, dense];

/** Waiting ops keep their inputs alive, so a long loop must not pile them up. */
const MAX_WAITING = 2048;

/** Computes what is still wanted of the values made since `mark`. The newest go first, since patterns end in them. */
function finish(result: unknown, mark: number): void {
  const tensors = tf.tensor_util.getTensorsInContainer(result as tf.TensorContainer);
  const returned = tensors.filter(isDeferred).map(Value.of);
  for (const value of returned) value.isReturned = true;
  for (const value of [...outstanding].reverse()) if (value.tensor.id > mark && outstanding.has(value)) value.dataId();
  for (const value of returned) value.dataId();
}

beforeTapeCloses(finish);

export class Session implements Interceptor, Evaluator {
  readonly #patterns = [...registeredPatterns.values()];
  readonly #rules: Rule[] = [...this.#patterns.map(({ rule }) => rule), ...BUILT_IN_RULES];

  constructor(
    readonly fullgraph: boolean,
    readonly report: CompileReport,
  ) {}

  run<Result>(fn: () => Result): Result {
    if (!isNative()) {
      this.#breakGraph("the fused kernels need the native engine", 'Run "trencadis doctor" to see why it is off');
      return fn();
    }
    const isOutermost = interceptor.value === null;
    const mark = tensorIdMark();
    const result = interceptor.with(this, fn);
    if (result instanceof Promise) this.#breakGraph("it cannot follow an await", "Compile the synchronous parts");
    if (isOutermost) finish(result, mark);
    return result;
  }

  call(op: OpCall, run: () => KernelResult): KernelResult {
    const order = gradientOrder();
    if (order === undefined || !this.#mayFuse(op)) return run();
    if (order > 1) {
      this.#breakGraph("the fused kernels have no second derivative", "Leave that function uncompiled");
      return run();
    }
    if (outstanding.size >= MAX_WAITING) this.#catchUp();
    const layout = inferLayout(op);
    return layout ? Value.defer(op, layout, this).tensor : run();
  }

  read(): void {
    // Only our own code runs off the tape, and FP8 layers read there often.
    const caller = gradientOrder() === undefined ? undefined : userCaller();
    if (caller) this.#breakGraph(`a tensor's values are read at ${caller}`, "Use tensor ops there, such as tf.where");
  }

  evaluate(value: Value): void {
    const { fusions } = this.report;
    const count = (name: string) => void (fusions[name] = (Object.hasOwn(fusions, name) ? fusions[name] : 0) + 1);
    interceptor.with(null, () => evaluate(value, this.#rules, count));
  }

  #mayFuse({ target, inputs }: OpCall): boolean {
    // Arithmetic on scalars runs at once, so that rules can read the constants that it makes.
    const isKnownScalar = (input: tf.Tensor) => input.rank === 0 && !(isDeferred(input) && Value.of(input).op);
    if (inputs.every(isKnownScalar) && target !== "Reshape") return false;
    return isInferable(target) || this.#patterns.some(({ targets }) => targets.has(target));
  }

  /** Computes what the older half of the waiting ops lead to, and leaves the patterns in progress alone. */
  #catchUp(): void {
    const older = [...outstanding].slice(0, MAX_WAITING / 2);
    for (const value of older.reverse()) if (outstanding.has(value)) this.evaluate(value);
  }

  #breakGraph(reason: string, remedy: string): void {
    if (this.fullgraph)
      throw new UsageError(`compile has fullgraph: true, but ${reason}. ${remedy}, or drop fullgraph.`);
    if (!this.report.graphBreaks.includes(reason)) this.report.graphBreaks.push(reason);
    warnOnce(`compile runs some code eagerly, because ${reason}. The results are the same.`);
  }
}
