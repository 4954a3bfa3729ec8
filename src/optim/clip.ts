import * as tf from "@tensorflow/tfjs";
import { sumOfSquares } from "../backend/index.js";

/** The L2 norm of all the gradients together. */
export function gradientNorm(gradients: Iterable<tf.Tensor>): number {
  return Math.sqrt(sumOfSquares([...gradients]));
}

/** The factor that brings `norm` down to `maxNorm`. Pass it to `step` as `gradientScale`, which saves a pass. */
export function clipScale(norm: number, maxNorm: number): number {
  return norm <= maxNorm ? 1 : maxNorm / norm;
}

/** New gradients with every value limited to ±`limit`. */
export function clipByValue(gradients: Iterable<tf.Tensor>, limit: number): tf.Tensor[] {
  return [...gradients].map((gradient) => tf.clipByValue(gradient, -limit, limit));
}
