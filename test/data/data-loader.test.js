import * as tf from "@tensorflow/tfjs";
import fc from "fast-check";
import { DataLoader } from "trencadis";
import { describe, expect, test } from "vitest";
import { permutation } from "../../src/data/shuffle.js";
import { readBatches, readField } from "./batches.js";

const range = (length) => [...Array(length).keys()];
const ascending = (values) => values.toSorted((a, b) => a - b);
const sample = (index) => ({ xs: [index, -index - 1], ys: index });
const tensorSample = (index) => ({ xs: tf.tensor(sample(index).xs), ys: tf.scalar(index) });

const datasets = {
  "an array": () => range(10).map(sample),
  "an array of tensors": () => range(10).map(tensorSample),
  "whole tensors": () => ({ xs: tf.tensor(range(10).map((index) => sample(index).xs)), ys: tf.range(0, 10) }),
  "get(index)": () => ({ length: 10, get: tensorSample }),
  "a set of tensors": () => new Set(range(10).map(tensorSample)),
  "a generator function": () =>
    function* () {
      for (const index of range(10)) yield tensorSample(index);
    },
  "an async generator function": () =>
    async function* () {
      yield* range(10).map(sample);
    },
  "a tf.data dataset": () => tf.data.array(range(10)).map(tensorSample),
};

describe.each(Object.entries(datasets))("over %s", (_, make) => {
  test("batches come in order, with a short last one unless it is dropped", async () => {
    const batches = await readBatches(new DataLoader(make(), { batchSize: 4 }));
    expect(batches.map(({ ys }) => ys)).toEqual([
      [0, 1, 2, 3],
      [4, 5, 6, 7],
      [8, 9],
    ]);
    expect(batches[2].xs).toEqual([
      [8, -9],
      [9, -10],
    ]);
    expect(await readField(new DataLoader(make(), { batchSize: 4, dropLast: true }), "ys")).toEqual(range(8));
  });

  test("another loader resumes a shuffled epoch from the state and the position", async () => {
    const [loader, resumed] = [1, 2].map(
      (seed) => new DataLoader(make(), { batchSize: 3, shuffle: true, seed, shuffleBuffer: 5 }),
    );
    const order = await readField(loader.iterate({ epoch: 1 }), "ys");
    expect(ascending(order)).toEqual(range(10));
    expect(await readField(loader.iterate({ epoch: 2 }), "ys")).not.toEqual(order);
    expect(await readField(resumed.iterate({ epoch: 1 }), "ys")).not.toEqual(order);
    resumed.loadStateDict(loader.stateDict());
    expect(await readField(resumed.iterate({ epoch: 1, skip: 2 }), "ys")).toEqual(order.slice(6));
  });

  test("no tensor is leaked or taken, also when a pass is abandoned", async () => {
    const loader = new DataLoader(make(), { batchSize: 3, shuffle: true, dropLast: true, shuffleBuffer: 4 });
    const before = tf.memory().numTensors;
    await readBatches(loader.iterate({ skip: 1 }));
    for await (const batch of loader) {
      tf.dispose(batch);
      break;
    }
    expect(tf.memory().numTensors).toBe(before);
  });
});

test("a shuffled order holds every index once", () => {
  const holds = (size, seed, epoch) =>
    void expect(ascending(range(size).map(permutation(size, seed, epoch)))).toEqual(range(size));
  fc.assert(fc.property(fc.nat(1100), fc.maxSafeNat(), fc.nat(), holds), { seed: 3, numRuns: 50 });
  const huge = range(100).map(permutation(2 ** 40 + 1, 1, 0));
  expect(new Set(huge).size).toBe(100);
  expect(Math.max(...huge)).toBeGreaterThan(2 ** 39);
});

test("all 24 orders of four samples are equally likely", () => {
  const counts = new Map();
  for (const epoch of range(4800)) {
    const order = range(4)
      .map(permutation(4, 7, epoch))
      .join();
    counts.set(order, (counts.get(order) ?? 0) + 1);
  }
  const chiSquared = [...counts.values()].reduce((sum, count) => sum + (count - 200) ** 2 / 200, 0);
  expect(counts.size).toBe(24);
  expect(chiSquared).toBeLessThan(49.7); // p = 0.001 at 23 degrees of freedom
});

test("each plain loop is a new epoch, and the length counts batches where it is known", async () => {
  const loader = new DataLoader(range(10).map(sample), { batchSize: 4, shuffle: true, seed: 1 });
  expect(await readField([...loader], "ys")).not.toEqual(await readField([...loader], "ys"));
  expect(loader.length).toBe(3);
  expect(new DataLoader(new Set()).length).toBeUndefined();
});

test("typed arrays keep their kind, pairs stay pairs and collate can be replaced", () => {
  const pairs = [[Float32Array.of(0.5), Int32Array.of(3)]];
  const [[xs, ys]] = new DataLoader(pairs);
  expect([xs.dtype, ys.dtype, ys.arraySync()]).toEqual(["float32", "int32", [[3]]]);
  expect([...new DataLoader(["a", "b"], { collate: (words) => words.join("") })]).toEqual(["ab"]);
});

test("data that cannot be batched is named", () => {
  expect(() => [...new DataLoader([{ xs: [1] }, { xs: [1, 2] }])]).toThrow(/sample.xs.*\[1\] and \[2\]/);
  expect(() => [...new DataLoader([sample(0), { xs: [1, 2] }])]).toThrow(/sample.ys is missing/);
  expect(() => new DataLoader({ xs: tf.zeros([3]), ys: tf.zeros([2]) })).toThrow(/xs is \[3\], ys is \[2\]/);
  expect(() => new DataLoader([].values())).toThrow(/only one epoch/);
  expect(() => new DataLoader(undefined)).toThrow(/needs an array/);
});
