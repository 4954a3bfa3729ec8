/** A counter-based generator: whether a value is dropped depends only on a seed and on the value's index. */
import * as tf from "@tensorflow/tfjs";
import { UsageError } from "../../support/errors.js";
import { runKernel } from "../engine-hook.js";
import { drawSeed } from "../fresh.js";
import { areFloat, expectShapes, run } from "./run.js";

/** For each index, 0 with probability `p` and else 1 / (1 - p). src/native/isa/dropout.h computes the same. */
export function dropoutFactors(seed: tf.Tensor, p: number, shape: number[]): tf.Tensor {
  const [first, second] = seed.dataSync();
  const [threshold, kept] = [Math.floor(p * 2 ** 32), 1 / (1 - p)];
  const factors = new Float32Array(tf.util.sizeFromShape(shape));
  for (let index = 0; index < factors.length; index++) {
    let hash = Math.imul(index, 0x9e3779b1) + first;
    hash = Math.imul(hash ^ (hash >>> 16), 0x85ebca6b) + second;
    hash = Math.imul(hash ^ (hash >>> 13), 0xc2b2ae35);
    factors[index] = hash >>> 0 >= threshold ? kept : 0;
  }
  return tf.tensor(factors, shape);
}

export function checkProbability(what: string, p: number): void {
  if (typeof p === "number" && p >= 0 && p < 1) return;
  throw new UsageError(`${what} must be at least 0 and below 1, not ${typeof p === "string" ? `"${p}"` : p}.`);
}

/** Zeroes each value with probability `p` and scales the rest by 1 / (1 - p). The mask is never stored. */
export function dropout(x: tf.Tensor, p: number): tf.Tensor {
  checkProbability("dropout's p", p);
  expectShapes(areFloat(x), "dropout", "a float32 tensor", { x });
  if (p === 0) return tf.clone(x);
  return tf.tidy(() =>
    run("Dropout", { x, seed: drawSeed() }, { p }, (t) => tf.mul(t.x, dropoutFactors(t.seed, p, x.shape))),
  );
}

tf.registerGradient({
  kernelName: "Dropout",
  inputsToSave: ["seed"],
  gradFunc: (dy, [seed], attrs) => ({ x: () => runKernel("Dropout", { x: dy as tf.Tensor, seed }, attrs) }),
});
