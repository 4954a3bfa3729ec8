import * as tf from "@tensorflow/tfjs";
import { expect } from "vitest";
import { engineInfo, nn, useEngine } from "trencadis";

/** A module with the given fields. */
export const moduleWith = (fields) => Object.assign(new nn.Module(), fields);

export const random = (shape, seed = 1) => tf.randomNormal(shape, 0, 1, "float32", seed);

export const valuesOf = (state) => Object.fromEntries(Object.entries(state).map(([name, t]) => [name, t.arraySync()]));

export const namesOf = (pairs) => pairs.map(([name]) => name);

/** The largest difference, relative to the largest expected value, is within `tolerance`. */
export function expectClose(actual, expected, tolerance, what = "values") {
  const [a, b] = [actual, expected].map((x) => (x instanceof tf.Tensor ? [...x.dataSync()] : x.flat(9)));
  expect(a.length, what).toBe(b.length);
  const error = Math.max(...b.map((value, i) => Math.abs(a[i] - value))) / Math.max(...b.map(Math.abs));
  expect(error, `relative error of ${what}`).toBeLessThan(tolerance);
}

/** Gradients by parameter name. */
export function gradientsOf(module, loss) {
  const trainable = module.namedParameters().filter(([, variable]) => variable.trainable);
  const { grads } = tf.variableGrads(
    loss,
    trainable.map(([, variable]) => variable),
  );
  return Object.fromEntries(trainable.map(([name, variable]) => [name, grads[variable.name]]));
}

/** Runs `action` with a repeatable Math.random. */
export function withSeed(seed, action) {
  const original = Math.random;
  let state = seed * 7919;
  Math.random = () => (state = (state * 48271) % 2147483647) / 2147483647;
  try {
    return action();
  } finally {
    Math.random = original;
  }
}

export function switchTo(engine) {
  useEngine(engine);
  expect(engineInfo().engine).toBe(engine);
}
