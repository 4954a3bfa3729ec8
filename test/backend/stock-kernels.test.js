import * as tf from "@tensorflow/tfjs";
import fc from "fast-check";
import { memoryStats, storageOf, toStorage } from "trencadis";
import { expect, test } from "vitest";
import { takeFallbackTimes } from "../../src/backend/index.js";
import { describePaths, expectClose, expectSameAsTfjs, integers, normal } from "./helpers.js";

const words = (text) => text.trim().split(/\s+/);
const shapes = fc
  .array(fc.constantFrom(1, 2, 3, 5, 17), { minLength: 1, maxLength: 4 })
  .filter((s) => s.reduce((a, b) => a * b) < 1500);
const forAll = (...args) => fc.assert(fc.property(...args), { seed: 4, numRuns: 8 });
const positive = (shape, seed) => tf.add(tf.abs(normal(shape, seed)), 0.5);
const SPECIAL = [
  0,
  -0,
  1,
  -1,
  0.5,
  -0.5,
  1.5,
  2.5,
  6,
  1e-8,
  -1e-8,
  30,
  -30,
  88,
  -80,
  1e10,
  -1e10,
  Infinity,
  -Infinity,
  NaN,
];

/** A shape with some axes dropped or set to 1. */
const narrowed = (shape) =>
  fc
    .tuple(fc.nat(shape.length), fc.array(fc.boolean(), { minLength: 4, maxLength: 4 }))
    .map(([drop, ones]) => shape.map((size, i) => (ones[i] ? 1 : size)).slice(drop));
const broadcastPairs = shapes.chain((shape) =>
  fc.tuple(narrowed(shape), fc.oneof(fc.constant(shape), narrowed(shape))),
);
const withAxis = shapes.chain((shape) => fc.tuple(fc.constant(shape), fc.nat(shape.length - 1)));

const UNARY = {
  ...Object.fromEntries(
    words(
      "abs neg square exp expm1 sin cos tan erf sigmoid tanh softplus relu relu6 elu selu floor ceil round sign",
    ).map((name) => [name, tf[name]]),
  ),
  leakyRelu: (x) => tf.leakyRelu(x, 0.1),
  step: (x) => tf.step(x, 0.3),
  clipByValue: (x) => tf.clipByValue(x, -0.5, 1),
};
const ON_POSITIVES = words("sqrt rsqrt reciprocal log log1p");

describePaths("elementwise kernels", () => {
  test.each([...Object.keys(UNARY), ...ON_POSITIVES])("%s and its gradient", (name) => {
    const inputs = () => [UNARY[name] ? normal([3, 367], 1, 2) : positive([3, 367], 1)];
    expectSameAsTfjs(UNARY[name] ?? tf[name], inputs, { gradients: true });
  });

  test.each([...Object.keys(UNARY), ...ON_POSITIVES, "isNaN", "isInf", "isFinite"])(
    "%s on each special value",
    (name) => {
      // tfjs's erf is off by 1e-9 at zero, and one value at a time has nothing larger to be compared with.
      const values = name === "erf" ? SPECIAL.filter((value) => !(Math.abs(value) < 0.1)) : SPECIAL;
      expectSameAsTfjs(
        (x) => tf.unstack((UNARY[name] ?? tf[name])(x)),
        () => [tf.tensor(values)],
      );
    },
  );

  test.each(words("add sub mul div maximum minimum squaredDifference pow mod"))(
    "%s broadcasts, with gradients",
    (name) => {
      forAll(broadcastPairs, ([a, b]) => {
        const inputs = () => [positive(a, 1), positive(b, 2)];
        expectSameAsTfjs(tf[name], inputs, { gradients: true, tolerance: 1e-4 });
      });
    },
  );

  test.each(words("add sub mul maximum minimum mod floorDiv equal notEqual less lessEqual greater greaterEqual"))(
    "%s on integers beyond 2^24, and on special floats",
    (name) => {
      const large = () => [
        tf.tensor([2 ** 24 + 1, 2 ** 24, -7, 7, 0], [5, 1], "int32"),
        tf.tensor([2 ** 24 + 1, 3, -3], [3], "int32"),
      ];
      expectSameAsTfjs(tf[name], large);
      const values = SPECIAL.filter(
        (value) => name !== "floorDiv" || !(Math.abs(value) > 1e9 || Math.abs(value) < 0.1),
      );
      expectSameAsTfjs(tf[name], () => [tf.tensor(values, [values.length, 1]), tf.tensor(values)], { tolerance: 0 });
    },
  );

  test("logic, selection, casts and constants", () => {
    forAll(shapes, (shape) => {
      const fn = (a, b) => {
        const [p, q] = [tf.greater(a, 0), tf.less(b, 0.5)];
        const logic = [tf.logicalAnd(p, q), tf.logicalOr(p, q), tf.logicalNot(p), tf.all(q, -1), tf.any(p, 0)];
        const casts = [tf.mul(a, 9).toInt(), tf.relu(a).toBool(), p.toFloat(), p.toInt(), a.toInt().toFloat()];
        const constants = [
          tf.zerosLike(a),
          tf.onesLike(p),
          tf.fill(shape, 7, "int32"),
          tf.oneHot(tf.mul(b, 2).toInt(), 3),
        ];
        return [...logic, ...casts, ...constants];
      };
      const inputs = () => [normal(shape, 1), normal(shape, 2)];
      expectSameAsTfjs(fn, inputs);
      expectSameAsTfjs((a, b) => [tf.where(tf.greater(a, b), a, b), tf.addN([a, b, a]), tf.prelu(a, b)], inputs, {
        gradients: true,
      });
    });
  });

  test("batch normalization and its gradients", () => {
    const inputs = () => [normal([3, 5, 4, 19]), normal([19], 2), positive([19], 3), normal([19], 4), normal([19], 5)];
    expectSameAsTfjs((...tensors) => tf.batchNorm(...tensors, 1e-3), inputs, { gradients: true });
  });
});

describePaths("reductions", () => {
  const withAxes = shapes.chain((shape) =>
    fc.tuple(fc.constant(shape), fc.subarray([...shape.keys()], { minLength: 1 })),
  );

  test.each(words("sum mean max min"))("%s over any axes, with gradients", (name) => {
    forAll(withAxes, fc.boolean(), ([shape, axes], keep) => {
      expectSameAsTfjs(
        (x) => tf[name](x, axes, keep),
        () => [positive(shape, 1)],
        { gradients: true },
      );
      expectSameAsTfjs(
        (x) => tf[name](x, axes, keep),
        () => [integers(shape, 1000)],
      );
    });
  });

  test.each([
    [[40001], 0],
    [[3, 20011], 1],
    [[9001, 7], 0],
    [[70, 1301], 0],
    [[2, 3001, 19], 1],
  ])("long sums of %j over axis %i", (shape, axis) => {
    const reference = (x) => [tf.sum(x, axis), tf.max(x, axis)];
    expectSameAsTfjs(reference, () => [integers(shape, 100).toFloat()], { tolerance: 0 });
  });

  test("products, arg-extremes and softmax", () => {
    forAll(withAxis, ([shape, axis]) => {
      expectSameAsTfjs(
        (x) => [tf.prod(x, axis), tf.argMax(x, axis), tf.argMin(tf.round(x), axis)],
        () => [normal(shape)],
      );
      expectSameAsTfjs(
        (x) => [tf.softmax(x), tf.logSoftmax(x)],
        () => [normal([...shape, 3], 1, 3)],
        { gradients: true },
      );
    });
  });

  test("a NaN reaches the maximum", () => {
    expectSameAsTfjs(
      (x) => [tf.max(x, 1), tf.min(x, 0)],
      () => [
        tf.tensor([
          [1, NaN, 3],
          [4, 5, 6],
        ]),
      ],
    );
  });
});

describePaths("layout kernels", () => {
  const moves = (shape, axis) => ({
    transpose: (x) =>
      tf.transpose(
        x,
        [...shape.keys()].map((i) => (i + axis + 1) % shape.length),
      ),
    slice: (x) =>
      tf.slice(
        x,
        shape.map((size) => size >> 1),
        shape.map((size) => Math.ceil(size / 3)),
      ),
    reverse: (x) => tf.reverse(x, axis),
    tile: (x) =>
      tf.tile(
        x,
        shape.map((_, i) => (i === axis ? 3 : 1)),
      ),
    pad: (x) =>
      tf.pad(
        x,
        shape.map((_, i) => [i % 2, 1]),
        2,
      ),
    concat: (x) => tf.concat([x, tf.reverse(x), x], axis),
    stack: (x) => tf.stack([x, tf.reverse(x)], axis),
    unstack: (x) => tf.unstack(x, axis),
    split: (x) => tf.split(tf.concat([x, x], axis), [1, 2 * shape[axis] - 1], axis),
    gather: (x) => tf.gather(x, integers([2, 3], shape[axis]), axis),
  });

  test.each(Object.keys(moves([1], 0)))("%s in each element size, with gradients", (name) => {
    forAll(withAxis, ([shape, axis]) => {
      const move = moves(shape, axis)[name];
      expectSameAsTfjs(move, () => [normal(shape)], { gradients: true });
      expectSameAsTfjs(move, () => [integers(shape, 2 ** 30)]);
      for (const storage of ["bfloat16", "float8_e4m3"]) {
        expectSameAsTfjs(move, () => [toStorage(normal(shape), storage)], { tolerance: 0 });
        if (name !== "pad") expect(storageOf([move(toStorage(normal(shape), storage))].flat()[0])).toBe(storage);
      }
    });
  });

  test("large transpositions, strided slices and segment sums", () => {
    expectSameAsTfjs(
      (x) => tf.transpose(x, [0, 2, 1]),
      () => [normal([2, 131, 77])],
      { tolerance: 0 },
    );
    expectSameAsTfjs(
      (x) => [tf.stridedSlice(x, [0, 8], [5, 1], [2, -3]), tf.stridedSlice(x, [1, 0], [3, 9], [1, 1])],
      () => [normal([5, 9])],
    );
    expectSameAsTfjs(
      (x, ids) => tf.unsortedSegmentSum(x, ids, 9),
      () => [normal([400, 101]), integers([400], 8)],
    );
  });
});

test("the gradients that replace tfjs's agree with finite differences", () => {
  const ids = integers([2, 4], 3);
  for (const [fn, shape] of [
    [(x) => tf.gather(x, ids, 1), [2, 3, 2]],
    [(x) => tf.mean(x, [0, 2]), [2, 3, 2]],
    [(x) => tf.sum(x, -1, true), [2, 3]],
    [(x) => tf.matMul(normal([2, 3, 4]), x), [4, 5]],
    [(x) => tf.einsum("bij,jk->bik", normal([2, 3, 4]), x), [4, 5]],
    [(x) => tf.einsum("ij->i", x), [4, 2]],
  ]) {
    const weighted = (x) => tf.sum(tf.mul(fn(x), normal(fn(x).shape, 7)));
    const size = shape.reduce((a, b) => a * b);
    // Each is linear, so a whole unit is an exact step.
    const slopes = tf.unstack(tf.eye(size)).map((unit) => weighted(unit.reshape(shape)));
    expectClose(tf.grad(weighted)(normal(shape, 3)), tf.stack(slopes).reshape(shape));
  }
});

test("a gradient of a gradient works", () => {
  const f = (x) => tf.sum(tf.pow(tf.relu(x), 3));
  expect(
    tf
      .grad((x) => tf.sum(tf.grad(f)(x)))(tf.tensor([2, 3]))
      .arraySync(),
  ).toEqual([12, 18]);
});

test("a kernel that we lack falls back on widened data, and is counted", () => {
  const fn = (x) => [tf.asinh(x), tf.diag(x), tf.real(tf.spectral.rfft(x))];
  expectSameAsTfjs(fn, () => [toStorage(normal([3, 8]), "bfloat16")], { mayFallBack: true });
  expect([...takeFallbackTimes().keys()]).toEqual(expect.arrayContaining(["Asinh", "FFT"]));
  expect(tf.concat([tf.tensor(["a"]), tf.tensor(["b"])]).arraySync()).toEqual(["a", "b"]);
});

test("ops whose gradients need only shapes hold no data for backward", () => {
  const source = normal([10, 10]);
  let held;
  const gradient = tf.grad((x) => {
    const before = memoryStats().InUse;
    const y = tf.tidy(() => tf.sum(tf.slice(tf.concat([tf.sub(tf.add(x, x), 1), x]).reshape([-1]), 100)));
    held = memoryStats().InUse - before;
    return y;
  })(source);
  expect(held).toBe(4);
  expectClose(gradient, tf.ones([10, 10]), 0);
});
