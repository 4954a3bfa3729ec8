// Whatever a tfjs program computes on the CPU backend, it computes on ours: also on unusual types, shapes and values.
import * as tf from "@tensorflow/tfjs";
import { describe, expect, test } from "vitest";
import { expectClose, onEngine, snapshot } from "./helpers.js";

const words = (text) => text.trim().split(/\s+/);

const SAMPLES = {
  floats: () => tf.tensor([0.5, -1.5, 2, 0, 3.25, -7], [2, 3]),
  special: () => tf.tensor([NaN, -Infinity, 1, Infinity, -0, NaN], [2, 3]),
  integers: () => tf.tensor([3, -2, 0, 7, 1, -5], [2, 3], "int32"),
  large: () => tf.tensor([2 ** 24 + 1, -(2 ** 31), 2 ** 31 - 1, 1, 2 ** 30 + 3, -3], [2, 3], "int32"),
  booleans: () => tf.tensor([1, 0, 1, 1, 0, 0], [2, 3], "bool"),
  empty: () => tf.tensor([], [0, 3]),
  scalar: () => tf.scalar(-2.5),
};

const fillerFor = (x) => (x.dtype === "bool" ? 1 : 2.5);
// Where NaN ranks in tfjs depends on its position.
const withoutNan = (x) => (x.dtype === "float32" ? tf.where(tf.isNaN(x), tf.zerosLike(x), x) : x);
// The CPU backend passes these integers through a Float32Array.
const exactAsFloat = (x) => (x.dtype === "int32" ? tf.floorDiv(x, tf.scalar(256, "int32")) : x);
const image = (x) => tf.reshape(x, [1, -1, 3, 1]);
const named = (names, call) => Object.fromEntries(words(names).map((name) => [name, (...xs) => call(tf[name], ...xs)]));
const suffixed = (ops, suffix) => Object.fromEntries(Object.entries(ops).map(([name, op]) => [name + suffix, op]));
const REDUCTIONS = "sum mean max min prod all any argMax argMin logSumExp cumsum cumprod";

const OF_ONE = {
  ...named(
    `abs neg square sqrt rsqrt reciprocal exp expm1 log log1p sin cos tanh sigmoid softplus relu relu6 leakyRelu elu
    selu floor ceil round sign step isNaN isInf isFinite logicalNot zerosLike onesLike softmax logSoftmax transpose
    reverse unstack ${REDUCTIONS}`,
    (op, x) => op(x),
  ),
  ...suffixed(
    // For an axis of -1, the CPU backend's cumsum and cumprod give a shape with an undefined length.
    named(REDUCTIONS, (op, x) => op(x, op.name.startsWith("cum") ? x.rank - 1 : -1)),
    " along the last axis",
  ),
  ...Object.fromEntries(words("float32 int32 bool").map((dtype) => [`cast to ${dtype}`, (x) => tf.cast(x, dtype)])),
  clipByValue: (x) => tf.clipByValue(x, -1.5, 2.5),
  pad: (x) =>
    tf.pad(
      x,
      x.shape.map(() => [1, 2]),
      fillerFor(x),
    ),
  tile: (x) => tf.tile(x, [2, 2]),
  gather: (x) => tf.gather(x, [2, 0], 1),
  stridedSlice: (x) => tf.stridedSlice(x, [0, 2], [2, 0], [1, -1]),
  oneHot: (x) => tf.oneHot(x, 4),
  fill: (x) => tf.fill([2], fillerFor(x), x.dtype),
  maxPool: (x) => tf.maxPool(image(x), 2, 1, "same"),
  avgPool: (x) => tf.avgPool(image(x), 2, 1, "same"),
  topk: (x) => Object.values(tf.topk(withoutNan(x), 2)),
  mirrorPad: (x) =>
    tf.mirrorPad(
      x,
      x.shape.map(() => [1, 1]),
      "reflect",
    ),
  gatherND: (x) => tf.gatherND(x, [[1, 2]]),
  resizeBilinear: (x) => tf.image.resizeBilinear(image(x), [3, 4]),
  resizeNearestNeighbor: (x) => tf.image.resizeNearestNeighbor(image(exactAsFloat(x)), [3, 4]),
};

const OF_TWO = {
  ...named(
    `add sub mul div divNoNan floorDiv mod pow maximum minimum squaredDifference prelu equal notEqual less lessEqual
    greater greaterEqual logicalAnd logicalOr`,
    (op, a, b) => op(a, b),
  ),
  ...named("addN concat stack", (op, a, b) => op([a, b])),
  where: (a, b) => tf.where([true, false, true], a, b),
  matMul: (a, b) => tf.matMul(a, b, true),
  fusedMatMul: (a, b) => tf.fused.matMul({ a, b, transposeB: true, bias: [1, 2], activation: "relu" }),
  einsum: (a, b) => tf.einsum("ij,kj->ik", a, b),
  conv2d: (a, b) => tf.conv2d(image(a), tf.reshape(b, [-1, 3, 1, 1]), 1, "valid"),
  depthwiseConv2d: (a, b) => tf.depthwiseConv2d(image(a), tf.reshape(b, [-1, 3, 1, 1]), 1, "valid"),
  batchNorm: (a, b) => tf.batchNorm(a, b, tf.onesLike(b)),
};

/** Where the CPU backend throws, a program has no result to keep. */
function differences(op, names) {
  const outputs = () => tf.tidy(() => [op(...names.map((name) => SAMPLES[name]()))].flat().map(snapshot));
  let expected;
  try {
    expected = onEngine("tfjs", outputs);
  } catch {
    return undefined;
  }
  try {
    outputs().forEach((actual, i) => expectClose(actual, expected[i]));
    return [];
  } catch (error) {
    return [`${names.join(" and ")}: ${error.message}`];
  }
}

function expectNoDifference(op, cases) {
  const compared = cases.map((names) => differences(op, names)).filter(Boolean);
  expect(compared.length).toBeGreaterThan(0);
  expect(compared.flat().join("\n")).toBe("");
}

describe("on every kind of input", () => {
  const kinds = Object.keys(SAMPLES);
  test.each(Object.keys(OF_ONE))("%s", (name) =>
    expectNoDifference(
      OF_ONE[name],
      kinds.map((kind) => [kind]),
    ),
  );
  // Beside a float, an integer past 2^24 is rounded to float32, as in TensorFlow. The CPU backend keeps its digits.
  const mixesLargeAndFloat = (pair) =>
    pair.includes("large") && pair.some((kind) => SAMPLES[kind]().dtype === "float32");
  const pairs = kinds.flatMap((a) => kinds.map((b) => [a, b])).filter((pair) => !mixesLargeAndFloat(pair));
  test.each(Object.keys(OF_TWO))("%s", (name) => expectNoDifference(OF_TWO[name], pairs));
});

describe("gradients", () => {
  const gradientAt = (value, f) =>
    tf.tidy(
      () =>
        tf
          .grad(f)(tf.tensor([value]))
          .dataSync()[0],
    );

  test("pass through a cast to integers, and end at a comparison or an index", () => {
    expect(gradientAt(2.5, (x) => tf.mul(x.toInt().toFloat(), x))).toBe(4.5);
    expect(gradientAt(2.5, (x) => tf.mul(tf.greater(x, 0).toFloat(), x))).toBe(1);
    expect(gradientAt(1, (x) => tf.mul(tf.gather([3, 4], x.toInt()), x))).toBe(4);
  });

  test("of tfjs's ops and of the user's may close over tensors", () => {
    const before = tf.memory().numTensors;
    const sigmoid = 1 / (1 + Math.exp(-3));
    expect(gradientAt(1, (x) => ((z) => tf.add(tf.logSigmoid(z), z))(tf.mul(x, 3)))).toBeCloseTo(3 * (2 - sigmoid), 5);
    const root = tf.customGrad((x) => {
      const value = tf.sqrt(x);
      return { value, gradFunc: (dy) => tf.div(dy, tf.mul(value, 2)) };
    });
    expect(gradientAt(4, (x) => tf.square(root(x)))).toBe(1);
    const scaledByEarlier = (x) => {
      const earlier = tf.mul(x, 5);
      const sum = tf.add(earlier, 1);
      return tf.customGrad((y) => ({ value: tf.clone(y), gradFunc: (dy) => tf.mul(dy, earlier) }))(sum);
    };
    expect(gradientAt(2, scaledByEarlier)).toBe(50);
    expect(tf.memory().numTensors).toBe(before);
  });

  test("that the user registers get the values that they ask for", () => {
    const ours = tf.getGradient("Add");
    const gradFunc = (dy, [a, b]) => ({ a: () => tf.mul(dy, b), b: () => tf.mul(dy, a) });
    tf.registerGradient({ kernelName: "Add", inputsToSave: ["a", "b"], gradFunc });
    try {
      expect(gradientAt(2, (x) => tf.add(tf.neg(x), tf.scalar(7)))).toBe(-7);
    } finally {
      tf.registerGradient(ours);
    }
  });
});

test("a layer's call hook runs", () => {
  const seen = [];
  const layer = tf.layers.dense({ units: 2 });
  layer.setCallHook((inputs) => seen.push(inputs.shape));
  layer.apply(tf.ones([3, 4]));
  expect(seen).toEqual([[3, 4]]);
});
