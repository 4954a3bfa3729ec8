/** Reads waiting ops as arithmetic, so that one rule covers every order and spelling of the same formula. */
import * as tf from "@tensorflow/tfjs";
import type { Value } from "../lazy/value.js";

export const sameShape = (a: number[], b: number[]): boolean => tf.util.arraysEqual(a, b);

/** To float32's precision, give or take the last digit of a constant that someone typed. */
export const isNear = (a: number, b: number): boolean => Math.abs(a - b) <= 1e-6 * Math.abs(b);

/** The inputs of a waiting op of this kind; otherwise none. */
export const inputsOf = (value: Value | undefined, ...targets: string[]): (Value | undefined)[] =>
  value?.op && targets.includes(value.op.target) ? value.op.inputs : [];

function reshaped(value: Value): Value | undefined {
  const [source] = inputsOf(value, "Identity", "Cast", "Reshape", "ExpandDims");
  return source?.dtype === value.dtype ? source : undefined;
}

/** The value behind any reshapes, as long as each passes the test. */
export function beforeReshapes(value: Value, passes: (from: Value, to: Value) => boolean = () => true): Value {
  for (let source = reshaped(value); source && passes(source, value); source = reshaped(value)) value = source;
  return value;
}

/** The value behind any ops that change nothing. */
export const plain = (value: Value): Value => beforeReshapes(value, (from, to) => sameShape(from.shape, to.shape));

/** The number in a scalar that is not being trained. */
export function numberOf(value: Value | undefined): number | undefined {
  if (!value?.data || value.shape.length > 0 || value.dtype !== "float32") return undefined;
  return value.tensor instanceof tf.Variable && value.tensor.trainable ? undefined : value.data.dataSync()[0];
}

/** The two sides of a sum, in both orders. */
export function addends(value: Value | undefined): [Value, Value][] {
  const [a, b] = inputsOf(value && plain(value), "Add").map((input) => input && plain(input));
  return a && b
    ? [
        [a, b],
        [b, a],
      ]
    : [];
}

/** `scale · factors ÷ divisors`. */
export interface Term {
  scale: number;
  factors: Value[];
  divisors: Value[];
}

/** No formula that we fuse has more, and the bound keeps a long chain of products from costing its square. */
const MAX_OPS = 12;

/** Multiplies out a value's products, quotients and small powers. A value that other ops use too stays whole. */
export function termOf(root: Value): Term {
  const term: Term = { scale: 1, factors: [], divisors: [] };
  let budget = MAX_OPS;
  const take = (given: Value, isDivisor: boolean): void => {
    const value = plain(given);
    const number = numberOf(value);
    if (number !== undefined) return void (term.scale *= isDivisor ? 1 / number : number);
    const isOpen = (given === root || (given.users.size === 1 && value.users.size === 1)) && budget-- > 0;
    const target = isOpen ? value.op?.target : undefined;
    const [a, b] = value.op?.inputs ?? [];
    const power = target === "Square" ? 2 : target === "Pow" ? numberOf(b) : undefined;
    if (target === "Multiply" || target === "RealDiv") {
      take(a, isDivisor);
      take(b, isDivisor !== (target === "RealDiv"));
    } else if (target === "Neg") {
      term.scale *= -1;
      take(a, isDivisor);
    } else if (power === 2 || power === 3) {
      (isDivisor ? term.divisors : term.factors).push(...Array<Value>(power).fill(plain(a)));
    } else (isDivisor ? term.divisors : term.factors).push(value);
  };
  take(root, false);
  return term;
}

/** A value as a number times another value. */
export function scaled(value: Value): { scale: number; value: Value } {
  const { scale, factors, divisors } = termOf(value);
  return factors.length === 1 && divisors.length === 0
    ? { scale, value: factors[0] }
    : { scale: 1, value: plain(value) };
}

/** Whether a value is shaped `[width]`, with any ones before it. */
export const isRow = (value: Value, width: number): boolean => value.size === width && value.shape.at(-1) === width;

export const asVector = (x: tf.Tensor): tf.Tensor => (x.rank === 1 ? x : tf.reshape(x, [x.size]));

export const withShape = (x: tf.Tensor, shape: number[]): tf.Tensor =>
  sameShape(x.shape, shape) ? x : tf.reshape(x, shape);
