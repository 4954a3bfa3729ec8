import type * as tf from "@tensorflow/tfjs";
import { runKernel } from "../../backend/engine-hook.js";
import type { Fusion, Rule } from "../lazy/evaluate.js";
import type { Value } from "../lazy/value.js";
import { addends, inputsOf, isNear, numberOf, sameShape, scaled, termOf } from "./algebra.js";

const TANH_SCALE = Math.sqrt(2 / Math.PI);

/** The polynomial in x that each form takes its curve of, lowest power first. */
const FORMS = [
  { curve: "Erf", approximate: "none", coefficients: [0, Math.SQRT1_2] },
  { curve: "Tanh", approximate: "tanh", coefficients: [0, TANH_SCALE, 0, 0.044715 * TANH_SCALE] },
] as const;

const MAX_DEPTH = 3;

function multiply(a: number[], b: number[]): number[] {
  const result = Array<number>(a.length + b.length - 1).fill(0);
  a.forEach((left, i) => b.forEach((right, j) => (result[i + j] += left * right)));
  return result;
}

/** A value as a polynomial in `x`. It is NaN if it is none. */
function polynomial(value: Value, x: Value, depth = 0): number[] {
  if (value === x) return [0, 1];
  const { scale, factors, divisors } = termOf(value);
  if (divisors.length > 0 || depth > MAX_DEPTH) return [NaN];
  const ofFactor = (factor: Value): number[] => {
    if (factor === x) return [0, 1];
    const [a, b] = addends(factor)[0]?.map((side) => polynomial(side, x, depth + 1)) ?? [[NaN], []];
    return Array.from({ length: Math.max(a.length, b.length) }, (_, i) => (a[i] ?? 0) + (b[i] ?? 0));
  };
  return factors.map(ofFactor).reduce(multiply, [scale]);
}

/** `x · (1 + curve(polynomial of x)) / 2`, for the exact curve and for tanh. */
export const gelu: Rule = (root) => {
  const { scale, factors, divisors } = termOf(root);
  if (factors.length !== 2 || divisors.length > 0) return undefined;
  for (const [x, gate] of [factors, factors.toReversed()]) {
    for (const [offset, slope] of sameShape(x.shape, root.shape) ? addends(gate) : []) {
      if (!isNear(scale * (numberOf(offset) ?? NaN), 0.5)) continue;
      const { scale: height, value: curved } = scaled(slope);
      const form = FORMS.find(({ curve }) => curved.op?.target === curve);
      const [argument] = form ? inputsOf(curved, form.curve) : [];
      if (!form || !argument || !isNear(scale * height, 0.5)) continue;
      const found = polynomial(argument, x);
      const { coefficients, approximate } = form;
      if (found.length !== coefficients.length || coefficients.some((wanted, i) => !isNear(found[i], wanted))) continue;
      const run: Fusion["run"] = (dataOf, _, output) =>
        runKernel<tf.Tensor>("Gelu", { x: dataOf(x) }, { approximate, output });
      return { name: "gelu", inputs: [x], narrows: true, run };
    }
  }
  return undefined;
};
