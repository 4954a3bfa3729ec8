import * as tf from "@tensorflow/tfjs";
import { engineInfo, useEngine } from "trencadis";
import { afterAll, beforeAll, describe, expect } from "vitest";
import { takeFallbackTimes } from "../../src/backend/index.js";
import { loadNativeEngine } from "../../src/backend/native-engine.js";

export const { addon } = loadNativeEngine();
export const THREADS = 2;
addon.setThreads(THREADS);

export const ALL_PATHS = addon.paths().flatMap(([name, obstacle]) => (obstacle ? [] : [name]));

/** These differ from the path after them only in their int8 product, which is tested on all. */
const usable = ALL_PATHS.filter((name) => !/vnni|neon-dot/.test(name));

/** Every path that this CPU has, and the software model of each one that it lacks. */
export const PATHS = usable.filter((name) => !usable.includes(name.replace(/-model$/, "")) || !name.endsWith("-model"));
export const PATHS_AND_MODELS = usable;

function hasTfjsNode() {
  try {
    return onEngine("tfjs-node", () => true);
  } catch (error) {
    // CI builds the binding, so there its absence must not pass for success.
    if (process.env.TRENCADIS_TEST_TFJS_NODE) throw error;
    return false;
  }
}

/** tfjs-node is among them where its binding is installed. */
export const ENGINES = ["native", "tfjs", ...(hasTfjsNode() ? ["tfjs-node"] : [])];

export function describePaths(title, body, paths = PATHS) {
  describe.each(paths)(`${title} on %s`, (path) => {
    beforeAll(() => expect(addon.selectPath(path)).toBe(true));
    afterAll(() => addon.selectPath(engineInfo().isa));
    body(path);
  });
}

export function onEngine(engine, fn) {
  useEngine(engine);
  try {
    return fn();
  } finally {
    useEngine("native");
  }
}

export function describeEngines(title, body, engines = ["native", "tfjs"]) {
  describe.each(engines)(`${title} on %s`, (engine) => {
    beforeAll(() => useEngine(engine));
    afterAll(() => useEngine("native"));
    body(engine);
  });
}

export const normal = (shape, seed = 1, deviation = 1) => tf.randomNormal(shape, 0, deviation, "float32", seed);

export const integers = (shape, limit, seed = 1) =>
  tf.floor(tf.randomUniform(shape, 0, limit, "float32", seed)).toInt();

export const snapshot = (tensor) => ({ shape: tensor.shape, dtype: tensor.dtype, values: [...tensor.dataSync()] });

/** Each value is within `tolerance` of the largest expected magnitude. NaN and infinities must match exactly. */
export function expectClose(actual, expected, tolerance = 1e-5, label = "") {
  const [got, want] = [actual, expected].map((side) => (side instanceof tf.Tensor ? snapshot(side) : side));
  expect([got.shape, got.dtype], label).toEqual([want.shape, want.dtype]);
  const largest = want.values.reduce(
    (most, value) => (Number.isFinite(value) ? Math.max(most, Math.abs(value)) : most),
    0,
  );
  const allowed = want.dtype === "float32" ? tolerance * largest : 0;
  const at = want.values.findIndex(
    (value, i) => !Object.is(value, got.values[i]) && !(Math.abs(value - got.values[i]) <= allowed),
  );
  if (at >= 0)
    expect.fail(`${label} value ${at} of [${want.shape}] is ${got.values[at]}, not ${want.values[at]} ± ${allowed}`);
}

/** The outputs of `fn`, then its gradients for the float inputs if asked. */
export function evaluate(fn, inputs, { gradients = false } = {}) {
  return tf.tidy(() => {
    const tensors = inputs();
    const outputs = [fn(...tensors)].flat();
    if (gradients) {
      const floats = tensors.filter((tensor) => tensor.dtype === "float32");
      const weighted = () => tf.addN([fn(...tensors)].flat().map((y, i) => tf.sum(tf.mul(y, normal(y.shape, 99 + i)))));
      outputs.push(...tf.grads(weighted)(floats));
    }
    return outputs.map(snapshot);
  });
}

/** Runs on native kernels alone and on the tfjs CPU backend, and compares. Nothing may leak. */
export function expectSameAsTfjs(
  fn,
  inputs,
  { tolerance = 1e-5, reference = fn, mayFallBack = false, ...options } = {},
) {
  const expected = onEngine("tfjs", () => evaluate(reference, inputs, options));
  const before = addon.memoryCounters()[0];
  takeFallbackTimes();
  const actual = evaluate(fn, inputs, options);
  if (!mayFallBack) expect([...takeFallbackTimes().keys()]).toEqual([]);
  expect(addon.memoryCounters()[0]).toBe(before);
  expect(actual.length).toBe(expected.length);
  actual.forEach((tensor, i) => expectClose(tensor, expected[i], tolerance, `result ${i}:`));
}

export function signalToNoise(reference, approximation) {
  const power = (x) => tf.sum(tf.square(x)).dataSync()[0];
  return tf.tidy(() => 10 * Math.log10(power(reference) / power(tf.sub(reference, approximation))));
}
