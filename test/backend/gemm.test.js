import * as tf from "@tensorflow/tfjs";
import fc from "fast-check";
import { autocast, storageOf, toStorage } from "trencadis";
import { expect, test } from "vitest";
import { tensorFromBytes } from "../../src/backend/index.js";
import { product } from "../../src/backend/fused/product.js";
import {
  addon,
  describePaths,
  expectSameAsTfjs,
  integers,
  normal,
  PATHS_AND_MODELS,
  signalToNoise,
  THREADS,
} from "./helpers.js";

const STORAGES = ["float32", "bfloat16", "float16", "float8_e4m3", "float8_e5m2"];
const size = fc.constantFrom(1, 2, 5, 6, 7, 15, 16, 17, 31, 32, 33, 63, 64, 65, 97);
const oriented = (rows, columns, isTransposed) => (isTransposed ? [columns, rows] : [rows, columns]);

/** Small whole numbers are exact in every storage, and so are their sums, in any order. */
const exact = (shape, seed) => tf.sub(integers(shape, 9, seed).toFloat(), 4);

describePaths(
  "GEMM",
  () => {
    test("any storage, transposition and tail, with an epilogue", () => {
      const storage = fc.constantFrom(...STORAGES);
      const precision = fc.constantFrom("float32", "bfloat16", "float16");
      const cases = fc.tuple(size, size, size, fc.boolean(), fc.boolean(), storage, storage, precision);
      const check = ([m, n, k, transposeA, transposeB, aStorage, bStorage, chosen]) => {
        const attrs = { transposeA, transposeB, precision: chosen, scale: 0.3, output: "float32" };
        const inputs = () => [
          toStorage(normal(oriented(m, k, transposeA), 1), aStorage),
          toStorage(normal(oriented(k, n, transposeB), 2), bStorage),
          ...[m, n, n].map((length, i) => normal([length], 3 + i)),
        ];
        expectSameAsTfjs(
          (a, b, rowScales, columnScales, bias) => product({ a, b, rowScales, columnScales, bias }, attrs),
          inputs,
        );
      };
      fc.assert(fc.property(cases, check), { seed: 1, numRuns: 60 });
      // A linear layer with more weights than inputs, whose operands change sides.
      for (const stored of STORAGES) check([21, 101, 290, false, true, "float32", stored, "bfloat16"]);
    });

    test.each([
      { why: "several row blocks", m: 401, n: 19, k: 35 },
      { why: "several column blocks", m: 7, n: 531, k: 35 },
      { why: "several blocks on every axis", m: 197, n: 259, k: 545 },
      { why: "whole tiles", m: 64, n: 128, k: 1024 },
      { why: "a sum cut into parts", m: 9, n: 21, k: 8301 },
      { why: "streamed weights and two blocks of inputs", m: 70, n: 75, k: 1700 },
      { why: "one row", m: 1, n: 300, k: 577 },
    ])("is exact on whole numbers with $why", ({ m, n, k }) => {
      tf.tidy(() => {
        const [a, b] = [exact([m, k], 1), exact([k, n], 2)];
        const [left, right] = [a.dataSync(), b.dataSync()];
        const expected = new Float32Array(m * n);
        for (let i = 0; i < m * k; i++) {
          const [row, from] = [Math.floor(i / k) * n, (i % k) * n];
          for (let column = 0; column < n; column++) expected[row + column] += left[i] * right[from + column];
        }
        for (const [storage, output] of [
          ["float32", "float32"],
          ["bfloat16", "float32"],
          ["float8_e4m3", "float16"],
        ]) {
          for (const [transposeA, transposeB] of [
            [false, false],
            [false, true],
            [true, false],
            [true, true],
          ]) {
            const operands = {
              a: toStorage(transposeA ? a.transpose() : a, storage),
              b: toStorage(transposeB ? b.transpose() : b, storage),
            };
            const actual = product(operands, { transposeA, transposeB, output }).dataSync();
            expect(expected.findIndex((value, i) => value !== actual[i])).toBe(-1);
          }
        }
      });
    });

    test.each(STORAGES)("few rows times %s weights, where a NaN reaches only its own column", (storage) => {
      for (const [m, n, k] of [
        [1, 37, 577],
        [3, 530, 70],
        [2, 5, 3],
      ]) {
        const weights = () =>
          tf.concat([
            normal([n, k], 2),
            tf.pad(tf.tensor([[NaN]]), [
              [0, 0],
              [k - 2, 1],
            ]),
            tf.fill([1, k], -448),
          ]);
        const fn = (a, b) =>
          product(
            { a, b },
            { transposeB: true, precision: storage === "bfloat16" ? storage : "float32", output: "float32" },
          );
        expectSameAsTfjs(
          (a, b) => tf.split(fn(a, b), [n + 1, 1], 1),
          () => [tf.add(normal([m, k]), 1), toStorage(weights(), storage)],
        );
      }
    });

    test.each(["float8_e4m3", "float8_e5m2"])("a bfloat16 row reads every %s code, at every place", (storage) => {
      for (const k of [1, 64, 135]) {
        const bytes = new Uint8Array(256 * k);
        for (let code = 0; code < 256; code++) bytes[code * k + ((code * 37) % k)] = code;
        const fn = (a, b) => product({ a, b }, { transposeB: true, precision: "bfloat16", output: "float32" });
        const inputs = () => [normal([2, k]), tensorFromBytes(bytes, [256, k], storage)];
        expectSameAsTfjs(fn, inputs, { tolerance: 0 });
      }
    });

    test("batches broadcast, forward and backward", () => {
      const batches = fc.constantFrom(
        [[], []],
        [[3], [3]],
        [[2], []],
        [[], [2]],
        [
          [2, 1],
          [1, 3],
        ],
        [[5], [1]],
        [[2, 3], [3]],
      );
      const small = fc.constantFrom(1, 3, 8, 17);
      const check = ([aBatch, bBatch], m, n, k, transposeA, transposeB) => {
        const inputs = () => [
          normal([...aBatch, ...oriented(m, k, transposeA)]),
          normal([...bBatch, ...oriented(k, n, transposeB)], 2),
        ];
        const swap = (x) => tf.transpose(x, [...x.shape.keys()].toSpliced(-2, 2, x.rank - 1, x.rank - 2));
        const reference = (a, b) =>
          tf.sum(tf.mul(tf.expandDims(transposeA ? swap(a) : a, -1), tf.expandDims(transposeB ? swap(b) : b, -3)), -2);
        expectSameAsTfjs((a, b) => tf.matMul(a, b, transposeA, transposeB), inputs, { reference, gradients: true });
      };
      fc.assert(fc.property(batches, small, small, small, fc.boolean(), fc.boolean(), check), { seed: 2, numRuns: 25 });
    });

    test.each(["linear", "relu", "relu6", "elu", "sigmoid", "leakyrelu", "prelu"])(
      "fuses a bias and %s",
      (activation) => {
        const fn = (a, b, bias, preluActivationWeights) =>
          tf.fused.matMul({ a, b, bias, activation, preluActivationWeights });
        for (const bias of [[19], [7, 19], []])
          expectSameAsTfjs(fn, () => [[7, 33], [33, 19], bias, [19]].map((s, i) => normal(s, i + 1)));
      },
    );

    test.each([
      ["bfloat16", 48],
      ["float16", 64],
    ])("%s tracks float32 to %i dB", (dtype, floor) => {
      const [a, b] = [normal([33, 63]), normal([63, 17], 2)];
      const low = autocast({ dtype }, () => tf.matMul(a, b));
      expect(storageOf(low)).toBe(dtype);
      expect(signalToNoise(tf.matMul(a, b), low)).toBeGreaterThan(floor);
      expect(signalToNoise(tf.matMul(a, b), low)).toBeLessThan(floor + 12);
    });

    test("an empty sum gives zeros and an empty operand an empty result", () => {
      expect(tf.matMul(tf.zeros([2, 0]), tf.zeros([0, 2])).arraySync()).toEqual([
        [0, 0],
        [0, 0],
      ]);
      expect(tf.matMul(tf.zeros([0, 3]), tf.zeros([3, 2])).shape).toEqual([0, 2]);
    });
  },
  PATHS_AND_MODELS,
);

test("results do not depend on the number of threads", () => {
  const [a, b] = [normal([300, 4200]), normal([4200, 70], 2)];
  const results = [1, 2, 5].map((threads) => {
    addon.setThreads(threads);
    return [tf.matMul(a, b), tf.matMul(a, a, false, true), tf.sum(a), tf.sum(a, 0)].map((y) =>
      Buffer.from(y.dataSync().buffer),
    );
  });
  addon.setThreads(THREADS);
  for (const other of results.slice(1))
    expect(other.map((bytes, i) => bytes.equals(results[0][i]))).toEqual([true, true, true, true]);
});
