import * as tf from "@tensorflow/tfjs";
import { autocast, fused, seedEverything, storageOf, toStorage } from "trencadis";
import { expect, test } from "vitest";
import { addon, describePaths, expectClose, expectSameAsTfjs, normal, onEngine, snapshot, THREADS } from "./helpers.js";

const seeded =
  (fn) =>
  (...inputs) => (seedEverything(4), fn(...inputs));
const keptOf = (count, p) => tf.tidy(() => tf.sign(fused.dropout(tf.ones([count]), p)).dataSync());

describePaths("dropout", () => {
  test.each([1, 37, 40001])("of %i values has the mask of the other engines, forward and backward", (count) => {
    expectSameAsTfjs(
      seeded((x) => fused.dropout(x, 0.3)),
      () => [normal([count])],
      { gradients: true, tolerance: 0 },
    );
  });
});

test("a mask does not depend on the threads, and a second draw differs", () => {
  const draw = seeded(() => [keptOf(70000, 0.5), keptOf(70000, 0.5)].map((kept) => kept.join("")));
  const [first, second] = draw();
  addon.setThreads(1);
  const [alone] = draw();
  addon.setThreads(THREADS);
  expect([alone === first, second === first]).toEqual([true, false]);
});

test.each([0.1, 0.5, 0.9])("at p = %f, values are dropped as independent coin tosses would", (p) => {
  seedEverything(1);
  const count = 2 ** 17;
  const [kept, next] = [0, 1].map(() => keptOf(count, p).map((each) => (each - (1 - p)) / Math.sqrt(p * (1 - p))));
  // Each of these sums is standard normal for independent tosses.
  const deviations = (term) => Math.abs(kept.reduce((sum, each, i) => sum + each * term(i), 0)) / Math.sqrt(count);
  expect(deviations(() => 1)).toBeLessThan(4);
  expect(deviations((i) => next[i])).toBeLessThan(4);
  for (const lag of [1, 2, 3, 16, 128, 768, 4096]) expect(deviations((i) => kept[(i + lag) % count])).toBeLessThan(4);
});

test("dropout keeps its input's storage under autocast", () => {
  const x = toStorage(normal([5]), "bfloat16");
  expect(storageOf(autocast({}, () => fused.dropout(x, 0.5)))).toBe("bfloat16");
});

test.each([
  ["dropout", {}, 1],
  ["dropout", { noiseShape: [null, 1, null] }, 6],
  ["spatialDropout1d", {}, 6],
])("the stock %s layer with %j draws alike on every engine", (kind, options, sharing) => {
  const drop = seeded(() =>
    snapshot(tf.layers[kind]({ rate: 0.5, ...options }).apply(tf.ones([4, 6, 9]), { training: true })),
  );
  const y = drop();
  expectClose(y, onEngine("tfjs", drop), 0);
  expect(new Set(y.values)).toEqual(new Set([0, 2]));
  const keptAlongSteps = tf.sum(tf.tensor(y.values, y.shape), 1).dataSync();
  expect(keptAlongSteps.every((sum) => sum % 12 === 0)).toBe(sharing === 6);
});

test("a stock layer with a seed keeps the mask of tfjs", () => {
  const x = normal([4, 9]);
  expectClose(
    tf.layers.dropout({ rate: 0.4, seed: 3 }).apply(x, { training: true }),
    tf.dropout(x, 0.4, undefined, 3),
    0,
  );
});
