import * as tf from "@tensorflow/tfjs";
import { expect } from "vitest";
import { compile, explain, storageOf } from "trencadis";

let seed = 0;
export const random = (...shape) => tf.randomNormal(shape, 0, 1, "float32", ++seed);

/** The largest difference, as a share of the largest value. */
export function errorOf(actual, expected) {
  const largest = expected.reduce((most, value) => Math.max(most, Math.abs(value)), 1e-3);
  return expected.reduce((most, value, i) => Math.max(most, Math.abs(actual[i] - value)), 0) / largest;
}

/** A function's result and its gradients for the float inputs, as plain arrays. */
function outcome(fn, inputs) {
  const found = {};
  tf.tidy(() => {
    const y = fn(...inputs);
    const dy = tf.randomNormal(y.shape, 0, 1, "float32", -1);
    const sources = inputs.filter((input) => input.dtype === "float32");
    const { value, grads } = tf.valueAndGrads(() => fn(...inputs))(sources, dy);
    found.layout = [y.shape, storageOf(y)];
    found.values = [y, value, ...grads].map((tensor) => tensor.dataSync());
  });
  return found;
}

/** Checks that compiling changes neither results nor gradients and leaks nothing. Returns what was fused. */
export function fusionsOf(fn, inputs, { tolerance = 2e-5, within = (run) => run() } = {}) {
  const compiled = compile(fn);
  const expected = outcome((...given) => within(() => fn(...given)), inputs);
  const { numTensors, numDataBuffers } = tf.memory();
  const actual = outcome((...given) => within(() => compiled(...given)), inputs);
  expect(tf.memory()).toMatchObject({ numTensors, numDataBuffers });
  expect(actual.layout).toEqual(expected.layout);
  expected.values.forEach((values, i) =>
    expect(errorOf(actual.values[i], values), `value ${i}`).toBeLessThan(tolerance),
  );
  return explain(compiled).fusions;
}

export const gelu = (x) => x.mul(0.5).mul(x.div(Math.SQRT2).erf().add(1));

export function layerNorm(x, weight, bias) {
  const { mean, variance } = tf.moments(x, -1, true);
  return x.sub(mean).div(variance.add(1e-5).sqrt()).mul(weight).add(bias);
}

export const byHead = (x) => x.transpose([0, 2, 1, 3]);

export function attention(q, k, v, mask = (scores) => scores) {
  const scores = tf.matMul(byHead(q), byHead(k), false, true).div(Math.sqrt(q.shape[3]));
  return byHead(mask(scores).softmax().matMul(byHead(v)));
}

export const lowerTriangle = (size) => tf.linalg.bandPart(tf.ones([size, size]), -1, 0);
