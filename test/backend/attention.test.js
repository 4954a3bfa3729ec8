import * as tf from "@tensorflow/tfjs";
import fc from "fast-check";
import { autocast, checkpointed, fused, seedEverything, toStorage } from "trencadis";
import { expect, test } from "vitest";
import { describePaths, expectClose, expectSameAsTfjs, normal } from "./helpers.js";

const ids = (rows) => tf.tensor(rows, undefined, "int32");

/** Padding before `first`, from `end` on, and at every multiple of `hole`. */
const maskOf = (keys, { first = 0, end = keys, hole = Infinity }) =>
  Array.from({ length: keys }, (_, key) => Number(key >= first && key < end && (key + 1) % hole !== 0));

function expectLikeDefinition({ queries, keys = queries, padding, width = 6, ...options }, inBfloat16 = true) {
  const batch = padding?.length ?? 1;
  const inputs = () => [
    normal([batch, queries, 2, width]),
    ...[2, 3].map((seed) => normal([batch, keys, 1, width], seed)),
  ];
  const attend = (q, k, v) => {
    seedEverything(5);
    return fused.attention(q, k, v, { ...options, mask: padding && ids(padding.map((each) => maskOf(keys, each))) });
  };
  expectSameAsTfjs(attend, inputs, { gradients: true, tolerance: 2e-5 });
  const lowered = (...tensors) => autocast({}, () => attend(...tensors));
  if (inBfloat16) expectSameAsTfjs(lowered, inputs, { gradients: true, tolerance: 2 ** -6 });
}

describePaths("attention", () => {
  test.each([
    ["padding of every kind", { queries: 19, padding: [{ end: 7 }, { first: 3, hole: 4 }, { end: 0 }] }],
    ["whole bands that see only padding", { queries: 101, causal: true, padding: [{ first: 70, hole: 9 }] }],
    ["a window that skips blocks of keys", { queries: 150, causal: true, window: 20, dropout: 0.2 }],
    ["a window on both sides, past the last key", { queries: 140, window: 9, padding: [{ first: 2, end: 70 }] }],
    ["packed sequences", { queries: 90, packed: [5, 1, 67, 17], dropout: 0.5, scale: 0.1 }],
    ["one query", { queries: 1, keys: 40, window: 21, causal: true, padding: [{ hole: 3 }, { end: 5 }] }],
  ])("%s", (_, settings) => expectLikeDefinition(settings));

  test("any mixture of options", () => {
    const edge = fc.nat(12);
    const settings = fc.record({
      queries: fc.integer({ min: 1, max: 9 }),
      keys: fc.integer({ min: 1, max: 12 }),
      causal: fc.boolean(),
      window: fc.constantFrom(undefined, 1, 3),
      dropout: fc.constantFrom(0, 0.3),
      padding: fc.array(fc.record({ first: edge, end: edge, hole: fc.integer({ min: 2, max: 12 }) }), {
        minLength: 1,
        maxLength: 3,
      }),
    });
    const usable = settings.filter(({ causal, queries, keys }) => !causal || keys >= queries);
    fc.assert(
      fc.property(usable, (each) => expectLikeDefinition(each, false)),
      { seed: 3, numRuns: 15 },
    );
  });
});

test.each([1, 3])("%i queries read neither the padding nor the empty part of a cache", (queries) => {
  const [q, tokens] = [normal([1, queries, 2, 8]), normal([1, 5, 2, 8], 2)];
  const cache = toStorage(
    tf.pad(
      tokens,
      [
        [0, 0],
        [2, 4],
        [0, 0],
        [0, 0],
      ],
      NaN,
    ),
    "float32",
  );
  const expected = fused.attention(q, tokens, tokens, { causal: true, window: 4 });
  for (const width of [7, 11]) {
    const mask = ids([maskOf(width, { first: 2 })]);
    expectClose(fused.attention(q, cache, cache, { causal: true, window: 4, length: 7, mask }), expected, 1e-6);
  }
});

test("recomputation drops the same attention weights", () => {
  const x = normal([2, 9, 2, 4]);
  const attend = (y) => fused.dropout(fused.attention(y, y, y, { dropout: 0.4 }), 0.3);
  const [plain, recomputed] = [attend, (y) => checkpointed(attend, [y])].map((fn) => {
    seedEverything(2);
    return tf.grad(fn)(x, normal(x.shape, 2));
  });
  expectClose(recomputed, plain, 0);
});

test("bad options are refused by name", () => {
  const x = tf.ones([2, 3, 1, 4]);
  const attend = (options) => () => fused.attention(x, x, x, options);
  expect(attend({ mask: tf.ones([2, 3]) })).toThrow(/int32 mask \[2,3\], but mask is float32/);
  expect(attend({ dropout: 1 })).toThrow(/dropout must be at least 0 and below 1, not 1/);
  expect(attend({ window: 0 })).toThrow(/window must be a positive whole number/);
  expect(attend({ scale: -1 })).toThrow(/scale must be positive/);
  expect(attend({ packed: [1, 2] })).toThrow(/in a batch of one/);
  expect(attend({ isCausal: true })).toThrow(/not isCausal/);
});
