import * as tf from "@tensorflow/tfjs";
import { fused } from "../../backend/index.js";
import type { Fusion, Rule } from "../lazy/evaluate.js";
import type { Value } from "../lazy/value.js";
import { beforeReshapes, inputsOf, isNear, plain, sameShape, termOf, withShape } from "./algebra.js";

const MAX_REDUCTIONS = 4;

/** `scale` times the sum of all rows' cross-entropies. */
interface Loss {
  scale: number;
  targets: Value;
  logits: Value;
}

function logitsOf(logProbabilities: Value): Value | undefined {
  const [probabilities] = inputsOf(logProbabilities, "Log");
  return probabilities ? inputsOf(plain(probabilities), "Softmax")[0] : inputsOf(logProbabilities, "LogSoftmax")[0];
}

/** Reads the sum of all of a value's elements. */
function lossOf(value: Value, depth = 0): Loss | undefined {
  const { scale, factors, divisors } = termOf(value);
  if (divisors.length > 0 || factors.length === 0 || factors.length > 2 || depth > MAX_REDUCTIONS) return undefined;
  if (factors.length === 2) {
    const [targets, logProbabilities] = logitsOf(factors[1]) ? factors : factors.toReversed();
    const logits = logitsOf(logProbabilities);
    return logits && { scale: -scale, targets, logits };
  }
  const source = beforeReshapes(factors[0]);
  const [targets, logits] = inputsOf(source, "SoftmaxCrossEntropy");
  if (targets && logits) return { scale, targets, logits };
  const [reduced] = inputsOf(source, "Sum", "Mean");
  const inner = reduced && lossOf(reduced, depth + 1);
  if (!inner) return undefined;
  return { ...inner, scale: inner.scale * scale * (source.op?.target === "Mean" ? source.size / reduced.size : 1) };
}

/** The ids that a waiting `tf.oneHot` was given. */
function idsOf(targets: Value): Value | undefined {
  const encoded = plain(inputsOf(plain(targets), "Cast")[0] ?? targets);
  const { onValue, offValue } = encoded.op?.attrs ?? {};
  return onValue === 1 && offValue === 0 ? inputsOf(encoded, "OneHot")[0] : undefined;
}

/** The class of each row, unless a row is not one-hot. */
function decode(targets: tf.Tensor, classes: number): tf.Tensor | undefined {
  const entries = targets.dataSync();
  const labels = new Int32Array(entries.length / classes).fill(-1);
  for (let at = 0; at < entries.length; at++) {
    if (entries[at] === 0) continue;
    const row = Math.floor(at / classes);
    if (entries[at] !== 1 || labels[row] >= 0) return undefined;
    labels[row] = at % classes;
  }
  return tf.tensor(labels, targets.shape.slice(0, -1), "int32");
}

/** Any sum or mean, down to one number, of one-hot targets times log-probabilities. */
export const crossEntropy: Rule = (root) => {
  const loss = root.size === 1 ? lossOf(root) : undefined;
  if (!loss || loss.logits.shape.length === 0 || !sameShape(loss.targets.shape, loss.logits.shape)) return undefined;
  const { scale, targets, logits } = loss;
  const classes = logits.shape[logits.shape.length - 1];
  const ids = idsOf(targets);
  const run: Fusion["run"] = (dataOf) => {
    const labels = ids ? dataOf(ids) : decode(dataOf(targets), classes);
    if (!labels || labels.dataSync().some((label: number) => label < 0 || label >= classes)) return undefined;
    const mean = fused.crossEntropy(dataOf(logits), labels);
    return withShape(isNear(scale * labels.size, 1) ? mean : tf.mul(mean, scale * labels.size), root.shape);
  };
  return { name: "cross_entropy", inputs: [logits], constants: [ids ?? targets], run };
};
