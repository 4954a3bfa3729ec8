import * as tf from "@tensorflow/tfjs";
import fc from "fast-check";
import { storageOf, toStorage } from "trencadis";
import { expect, test } from "vitest";
import { int8Product } from "../../src/backend/fused/int8.js";
import { addon, ALL_PATHS, describePaths, expectClose, normal, onEngine, snapshot, THREADS } from "./helpers.js";

const { fround } = Math;

function roundToEven(x) {
  const nearest = Math.round(x);
  return nearest - x === 0.5 && nearest % 2 !== 0 ? nearest - 1 : nearest;
}

function quantizeSlice(values) {
  const scale = fround(values.reduce((amax, value) => Math.max(amax, Math.abs(value)), 0) / 127);
  const inverse = fround(1 / Math.max(scale, fround(1e-12)));
  return { scale, integers: values.map((value) => roundToEven(fround(value * inverse))) };
}

/** For `rows` [m, k] and `columns` [n, k], with sums in doubles, which are exact. */
function expectedProduct(rows, columns) {
  const [left, right] = [rows, columns].map((matrix) => matrix.arraySync().map(quantizeSlice));
  return left.flatMap((a) =>
    right.map((b) => {
      const sum = a.integers.reduce((total, value, i) => total + value * b.integers[i], 0);
      return fround(fround(fround(sum) * b.scale) * a.scale);
    }),
  );
}

function multiply(rows, columns, { transposeA = false, transposeB = false, output = "float32", bias } = {}) {
  const [a, b] = [transposeA ? tf.transpose(rows) : rows, transposeB ? columns : tf.transpose(columns)];
  return int8Product({ a, b, bias }, { transposeA, transposeB, output });
}

const LAYOUTS = [false, true].flatMap((transposeA) => [false, true].map((transposeB) => ({ transposeA, transposeB })));

describePaths(
  "int8 products",
  () => {
    test("give exactly the integer sums, at any size, layout and storage", () => {
      const storage = fc.constantFrom("float32", "bfloat16", "float16");
      const size = (max) => fc.integer({ min: 1, max });
      const cases = fc.tuple(size(70), size(150), size(200), fc.constantFrom(...LAYOUTS), storage, storage);
      const property = fc.property(cases, ([m, n, k, layout, leftStorage, rightStorage]) =>
        tf.tidy(() => {
          const [rows, columns] = [
            toStorage(normal([m, k], 1), leftStorage),
            toStorage(normal([n, k], 2), rightStorage),
          ];
          expectClose(
            multiply(rows, columns, layout),
            { shape: [m, n], dtype: "float32", values: expectedProduct(rows, columns) },
            0,
          );
        }),
      );
      fc.assert(property, { seed: 8, numRuns: 16 });
    });

    test.each([
      { why: "neighbours that would saturate 16 bits", k: 256 },
      { why: "a sum beyond 32 bits", k: 140_001 },
    ])("hold $why", ({ k }) => {
      tf.tidy(() => {
        const extremes = tf.mul(tf.ones([2, k]), [[127], [-127]]);
        const sum = 127 * 127 * k;
        const expected = { shape: [2, 2], dtype: "float32", values: [sum, -sum, -sum, sum] };
        expectClose(multiply(extremes, extremes, { transposeB: true }), expected, 2 ** -23);
      });
    });

    test.each(LAYOUTS)("keep zeros, NaN and infinity to their own slices: %o", (layout) => {
      tf.tidy(() => {
        const rows = tf.tensor([0, 0, 0, 1, NaN, 2, 1, Infinity, 2, 1, 0, -1], [4, 3]);
        const [zeros, nans, infinities, plain] = multiply(rows, tf.tensor([[4, 1, 0]]), layout).dataSync();
        expect([zeros, nans, Number.isFinite(infinities)]).toEqual([0, NaN, false]);
        expect(plain).toBeCloseTo(4, 5);
      });
    });
  },
  ALL_PATHS,
);

test.each(LAYOUTS)("a product of many blocks is the same on one thread and on two: %o", (layout) => {
  tf.tidy(() => {
    const [rows, columns] = [normal([101, 1500], 1), normal([603, 1500], 2)];
    const threaded = snapshot(multiply(rows, columns, layout));
    addon.setThreads(1);
    const alone = snapshot(multiply(rows, columns, layout));
    addon.setThreads(THREADS);
    expectClose(threaded, alone, 0);
    expect(alone.values.slice(-2 * 603)).toEqual(expectedProduct(tf.slice(rows, 99), columns));
  });
});

test.each(LAYOUTS)("plain tfjs gives the same, with a bias and a narrow result: %o", (layout) => {
  const run = () =>
    tf.tidy(() => {
      const y = multiply(normal([9, 70], 1), normal([21, 70], 2), {
        ...layout,
        output: "bfloat16",
        bias: normal([21], 3),
      });
      expect(storageOf(y)).toBe("bfloat16");
      return snapshot(y);
    });
  expectClose(run(), onEngine("tfjs", run), 0);
});

test("an empty sum gives the bias", () => {
  const y = multiply(tf.zeros([2, 0]), tf.zeros([2, 0]), { transposeB: true, bias: tf.tensor([1, 2]) });
  expect([...y.dataSync()]).toEqual([1, 2, 1, 2]);
});
