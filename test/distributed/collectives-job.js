import assert from "node:assert/strict";
import * as tf from "@tensorflow/tfjs";
import fc from "fast-check";
import { storageOf, toStorage } from "trencadis";

const STORAGES = ["float32", "bfloat16", "float16", "float8_e4m3", "int32"];

/** What a rank contributes. Every rank can work out everyone's, and so what a collective must give. */
function contribution(rank, shape, storage) {
  const values = Float32Array.from({ length: tf.util.sizeFromShape(shape) }, (_, i) => 9 * Math.sin(i + 100 * rank));
  return storage === "int32" ? tf.tensor(values, shape, "int32") : toStorage(tf.tensor(values, shape), storage);
}

function assertSame(actual, expected, storage) {
  assert.deepEqual(actual.shape, expected.shape);
  assert.equal(actual.dtype === "int32" ? "int32" : storageOf(actual), storage);
  assert.deepEqual(actual.dataSync(), (storage === "int32" ? expected : toStorage(expected, storage)).dataSync());
}

/** Float32 sums in the order of the ranks, in plain JavaScript. */
function fold(tensors, combine) {
  const total = tensors.map((tensor) => tensor.dataSync()).reduce((a, b) => a.map((value, i) => combine(value, b[i])));
  return tf.tensor(total, tensors[0].shape, tensors[0].dtype);
}

function checkGroup(group, [shape, storage, axisSeed]) {
  const ranks = [...Array(group.size).keys()];
  const axis = axisSeed % shape.length;
  const all = ranks.map((rank) => contribution(rank, shape, storage));
  const own = all[group.rank];
  const sum = fold(all, (a, b) => a + b);
  assertSame(group.allReduce(own), sum, storage);
  assertSame(group.allReduce(own, "max"), fold(all, Math.max), storage);
  assertSame(group.broadcast(own, group.size - 1), all.at(-1), storage);

  const sizes = ranks.map((rank) => (rank === 0 ? shape[axis] - 1 : Number(rank === group.size - 1)));
  if (group.size > 1)
    assertSame(group.reduceScatter(own, { axis, sizes }), tf.split(sum, sizes, axis)[group.rank], storage);
  const uneven = ranks.map((rank) => contribution(rank, shape.with(axis, shape[axis] + rank - 1), storage));
  assertSame(group.allGather(uneven[group.rank], { axis }), tf.concat(uneven, axis), storage);
}

/** Returns how many cases passed. */
export function checkCollectives(world) {
  const shapes = fc.array(fc.integer({ min: 1, max: 6 }), { minLength: 1, maxLength: 3 });
  const cases = fc.sample(fc.tuple(shapes, fc.constantFrom(...STORAGES), fc.nat()), { seed: 1, numRuns: 15 });
  const halves = world.split(world.rank % 2);
  for (const group of [world, halves]) for (const each of cases) tf.tidy(() => checkGroup(group, each));
  assert.deepEqual(halves.allGatherValues(world.rank % 2), Array(halves.size).fill(world.rank % 2));

  // Longer than any message, so that it goes in several rounds.
  const length = 600_001 * (world.size === 2 ? 1 : world.size);
  const count = tf.range(0, length);
  const sum = world.allReduce(tf.add(count, world.rank));
  const expected = tf.add(tf.mul(count, world.size), (world.size * (world.size - 1)) / 2);
  assert.equal(tf.max(tf.abs(tf.sub(sum, expected))).arraySync(), 0);
  world.barrier();
  return 2 * cases.length + 1;
}
