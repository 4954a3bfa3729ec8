import * as tf from "@tensorflow/tfjs";
import { runKernel } from "../../backend/engine-hook.js";
import type { Fusion, Rule } from "../lazy/evaluate.js";
import type { Value } from "../lazy/value.js";
import { addends, asVector, beforeReshapes, inputsOf, isNear, isRow, numberOf, plain } from "./algebra.js";
import { sameShape, scaled, termOf } from "./algebra.js";

/** What a value is the mean of, over the last axis and with that axis kept. */
function averagedBy(value: Value): Value | undefined {
  const { scale, value: reduced } = scaled(beforeReshapes(value));
  const reduction = beforeReshapes(reduced);
  const [x] = inputsOf(reduction, "Mean", "Sum");
  if (!x || x.shape.length === 0 || !sameShape(value.shape, x.shape.with(-1, 1))) return undefined;
  const axes = tf.util.parseAxisParam(reduction.op?.attrs.axis as number[], x.shape);
  const count = reduction.op?.target === "Sum" ? x.shape[x.shape.length - 1] : 1;
  const isLastAxis = sameShape(axes, [x.shape.length - 1]);
  return isLastAxis && isNear(scale * count, 1) ? plain(x) : undefined;
}

/** The x of `x - mean(x)`, or of its square where `target` says so. */
function centered(value: Value, target = "Sub"): Value | undefined {
  const [x, mean] = inputsOf(value, target);
  return x && mean && averagedBy(mean) === plain(x) ? plain(x) : undefined;
}

/** The `squares` and `eps` of `mean(squares) + eps`. */
function spreadOf(value: Value | undefined): { squares: Value; eps: number } | undefined {
  for (const [mean, constant] of addends(value)) {
    const eps = numberOf(constant);
    const squares = eps === undefined ? undefined : averagedBy(mean);
    if (squares && eps !== undefined) return { squares, eps };
  }
  return undefined;
}

/** What a value is the given power of, for a power of a half or minus a half. */
function baseOf(value: Value, power: number): Value | undefined {
  const [base, exponent] = inputsOf(value, "Pow");
  return base && numberOf(exponent) === power ? base : inputsOf(value, power > 0 ? "Sqrt" : "Rsqrt")[0];
}

function squaredValue(squares: Value): Value | undefined {
  const { scale, factors, divisors } = termOf(squares);
  return scale === 1 && divisors.length === 0 && factors.length === 2 && factors[0] === factors[1]
    ? factors[0]
    : undefined;
}

function normalized(root: Value, shape: number[], bias?: Value): Fusion | undefined {
  const { scale, factors, divisors } = termOf(root);
  if (scale !== 1 || divisors.length > 1 || factors.length + divisors.length < 2) return undefined;
  const inverse = divisors.length === 0 ? factors.find((factor) => baseOf(factor, -0.5)) : undefined;
  const spread = spreadOf(inverse ? baseOf(inverse, -0.5) : divisors[0] && baseOf(divisors[0], 0.5));
  const rest = inverse ? factors.toSpliced(factors.indexOf(inverse), 1) : factors;
  if (!spread || rest.length > 2) return undefined;
  const squared = squaredValue(spread.squares);
  const deviating = squared ? centered(squared) : centered(spread.squares, "SquaredDifference");
  for (const [numerator, weight] of rest.length === 2 ? [rest, rest.toReversed()] : [rest]) {
    const isCentered = deviating !== undefined && centered(numerator) === deviating;
    const x = isCentered ? deviating : numerator === squared && !bias ? numerator : undefined;
    const width = shape[shape.length - 1];
    if (!x || !sameShape(x.shape, shape) || [weight, bias].some((row) => row && !isRow(row, width))) continue;
    const run: Fusion["run"] = (dataOf, _, output) => {
      const inputs = { x: dataOf(x), weight: weight ? asVector(dataOf(weight)) : tf.ones([width]) };
      const all = bias ? { ...inputs, bias: asVector(dataOf(bias)) } : inputs;
      return runKernel<tf.Tensor>(isCentered ? "LayerNorm" : "RmsNorm", all, { eps: spread.eps, output });
    };
    return { name: isCentered ? "layer_norm" : "rms_norm", inputs: [x, weight, bias], narrows: true, run };
  }
  return undefined;
}

/** Layer and RMS normalization over the last axis, with or without a weight; layer normalization also with a bias. */
export const norm: Rule = (root) => {
  for (const [rest, bias] of addends(root)) {
    const fusion = isRow(bias, root.shape[root.shape.length - 1]) ? normalized(rest, root.shape, bias) : undefined;
    if (fusion) return fusion;
  }
  return normalized(root, root.shape);
};
