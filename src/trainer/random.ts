import { UsageError } from "../support/errors.js";

const RANGE = 2 ** 32;

/** MurmurHash3's finalizer, so that neighbouring keys give unrelated streams. */
function scramble(word: number): number {
  word = Math.imul(word ^ (word >>> 16), 0x85ebca6b);
  word = Math.imul(word ^ (word >>> 13), 0xc2b2ae35);
  return word ^ (word >>> 16);
}

/** The sfc32 generator, started from a list of 32-bit integers. */
function createStream(key: readonly number[]): () => number {
  const hash = (salt: number) =>
    key.reduce((state, part) => scramble((state + 0x9e3779b9) ^ scramble(part + salt)), salt);
  let [a, b, c, counter] = [hash(1), hash(2), hash(3), 1];
  const next = () => {
    const result = (a + b + counter) | 0;
    counter = (counter + 1) | 0;
    a = b ^ (b >>> 9);
    b = (c + (c << 3)) | 0;
    c = (((c << 21) | (c >>> 11)) + result) | 0;
    return result >>> 0;
  };
  return () => ((next() >>> 5) * 2 ** 26 + (next() >>> 6)) / 2 ** 53;
}

let runSeeds: (() => number) | undefined;

/**
 * Replaces `Math.random` with a seeded generator. Initial weights, data order and dropout all draw from it,
 * so call this before making the model and the data. Returns the seed.
 */
export function seedEverything(seed: number): number {
  if (!Number.isInteger(seed) || seed < 0 || seed >= RANGE) {
    throw new UsageError(`seedEverything needs a whole number from 0 to ${RANGE - 1}, but got ${String(seed)}.`);
  }
  Math.random = createStream([seed]);
  runSeeds = createStream([seed, 1]);
  return seed;
}

/** The seed of the next run. After `seedEverything` it does not depend on what else has drawn numbers. */
export function drawRunSeed(): number {
  return Math.floor((runSeeds ?? Math.random)() * RANGE);
}

/** Keeps apart the streams of work that shares a position. */
export const Purpose = { trainData: 0, trainStep: 1, evaluationData: 2, evaluationStep: 3 } as const;

const openStreams: (() => number)[] = [];
let outerRandom = Math.random;

/** Makes `Math.random` a function of `key` alone, until the returned function is called. Streams may close in any order. */
export function openStream(key: readonly number[]): () => void {
  if (openStreams.length === 0) outerRandom = Math.random;
  const stream = createStream(key);
  openStreams.push(stream);
  Math.random = stream;
  return () => {
    openStreams.splice(openStreams.indexOf(stream), 1);
    Math.random = openStreams.at(-1) ?? outerRandom;
  };
}

export function withStream<T>(key: readonly number[], work: () => T): T {
  const close = openStream(key);
  try {
    return work();
  } finally {
    close();
  }
}
