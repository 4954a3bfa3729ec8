import * as tf from "@tensorflow/tfjs";
import { UsageError } from "../support/errors.js";
import { type BatchAmount, countBatches } from "./batch-amount.js";
import { newestTensorId, tensorsIn } from "./batch.js";
import type { Interruption } from "./interruption.js";
import { openStream } from "./random.js";

type Batches = Iterable<unknown> | AsyncIterable<unknown>;
type BatchIterator = Iterator<unknown> | AsyncIterator<unknown>;
type Dataset = tf.data.Dataset<tf.TensorContainer>;

/** A DataLoader can go straight to a position. */
interface Seekable {
  iterate(position: { epoch: number; skip: number }): Batches;
}

/** Batches, or a function that makes them afresh for each pass. */
export type DataSource = Batches | Dataset | ((pass: { epoch: number }) => Batches);

const hasMethod = (value: unknown, key: PropertyKey) =>
  typeof value === "object" && value !== null && typeof Reflect.get(value, key) === "function";
const isDataset = (value: unknown): value is Dataset =>
  hasMethod(value, "iterator") && hasMethod(value, "forEachAsync");
const isSeekable = (value: unknown): value is Seekable => hasMethod(value, "iterate");
const isIterable = (value: unknown) => hasMethod(value, Symbol.iterator) || hasMethod(value, Symbol.asyncIterator);

export function isDataSource(value: unknown): value is DataSource {
  return typeof value === "function" || isIterable(value) || isDataset(value);
}

function iteratorOf(batches: Batches): BatchIterator {
  if (!isIterable(batches))
    throw new UsageError("A function given as data must return an iterable of batches, as a generator function does.");
  return Symbol.iterator in batches ? batches[Symbol.iterator]() : batches[Symbol.asyncIterator]();
}

function lengthOf(source: DataSource): number | undefined {
  const { length, size } = typeof source === "function" ? {} : (source as { length?: unknown; size?: unknown });
  const known = length ?? size;
  return typeof known === "number" && Number.isFinite(known) ? known : undefined;
}

const passesOpened = new WeakMap<Dataset, number>();

/** A seeded tf.data shuffle depends on how many passes came before, so a resumed run opens the ones that it missed. */
async function openDataset(dataset: Dataset, epoch: number): Promise<BatchIterator> {
  let opened = passesOpened.get(dataset) ?? 0;
  for (; opened < epoch; opened++) await dataset.iterator();
  passesOpened.set(dataset, opened + 1);
  return dataset.iterator();
}

interface Pass {
  epoch: number;
  skip: number;
  /** With a batch's index, this seeds the random numbers drawn while the batch is made. */
  randomKey: number[];
  interruption: Interruption;
}

/** Any kind of data, seen as numbered batches up to a limit. */
export class BatchReader {
  /** Batches in a pass, if known. */
  readonly count: number | undefined;
  readonly #source: DataSource;
  readonly #name: string;
  /** The first batch of a generator object, which cannot be asked for it twice. */
  #peeked: { next: IteratorResult<unknown>; newestOwnedId: number } | undefined;

  constructor(source: DataSource, name: string, limitOption: string, limit: BatchAmount) {
    this.#source = source;
    this.#name = name;
    const length = lengthOf(source);
    const wanted = countBatches(limitOption, limit, length === 0 ? undefined : length);
    if (length === 0 && wanted !== 0) throw this.#noBatches();
    this.count = wanted === undefined ? undefined : Math.min(wanted, length ?? Infinity);
  }

  /** True for a generator object, which is used up by one pass. */
  get isSingleUse(): boolean {
    return hasMethod(this.#source, "next");
  }

  /**
   * Hands each batch to `visit` until it returns false, and says whether the pass reached its end.
   * Tensors made during the pass are disposed after their visit. Older ones, and those marked with `tf.keep`, are the user's.
   */
  async forEach(pass: Pass, visit: (batch: unknown, index: number) => Promise<boolean>): Promise<boolean> {
    const limit = this.count ?? Infinity;
    if (pass.skip >= limit) return true;
    const newestOwnedId = this.#peeked?.newestOwnedId ?? newestTensorId();
    const isOurs = (tensor: tf.Tensor) => tensor.id > newestOwnedId && !tensor.kept && !(tensor instanceof tf.Variable);
    const iterator = await this.#inStream([...pass.randomKey, -1], () => this.#open(pass));
    let isStalled = false;
    try {
      for (let index = isSeekable(this.#source) ? pass.skip : 0; index < limit; index++) {
        const next = await this.#inStream([...pass.randomKey, index], () => {
          const pending = this.#peeked?.next ?? iterator.next();
          this.#peeked = undefined;
          return pending instanceof Promise ? pass.interruption.race(pending) : pending;
        });
        isStalled = next === undefined;
        if (next === undefined) return false;
        if (next.done && index === 0) throw this.#noBatches();
        if (next.done) break;
        const ours = tensorsIn(next.value).filter(isOurs);
        try {
          if (index >= pass.skip && !(await visit(next.value, index))) return false;
        } finally {
          for (const tensor of ours) if (!tensor.kept) tensor.dispose();
        }
      }
      return true;
    } finally {
      // An async generator answers return() only after the next() that it is stuck in.
      if (!isStalled) await iterator.return?.();
    }
  }

  /** Shows the first batch to `visit`, and leaves it to be read again. */
  async peek(pass: Pass, visit: (batch: unknown) => void): Promise<void> {
    if (this.isSingleUse) {
      const newestOwnedId = newestTensorId();
      const next = await this.#inStream([...pass.randomKey, 0], () =>
        (this.#source as unknown as BatchIterator).next(),
      );
      if (next.done) throw this.#noBatches();
      this.#peeked = { next, newestOwnedId };
      return visit(next.value);
    }
    await this.forEach(pass, async (batch) => (visit(batch), false));
    // A resumed run peeks as well, so this pass is not among those that it has to make up.
    if (isDataset(this.#source)) passesOpened.set(this.#source, (passesOpened.get(this.#source) ?? 1) - 1);
  }

  #open({ epoch, skip }: Pass): BatchIterator | Promise<BatchIterator> {
    const source = this.#source;
    if (isSeekable(source)) return iteratorOf(source.iterate({ epoch, skip }));
    if (isDataset(source)) return openDataset(source, epoch);
    return iteratorOf(typeof source === "function" ? source({ epoch }) : source);
  }

  #inStream<T>(key: number[], work: () => T | Promise<T>): T | Promise<T> {
    const close = openStream(key);
    let result: T | Promise<T> | undefined;
    try {
      result = work();
      return result instanceof Promise ? result.finally(close) : result;
    } finally {
      if (!(result instanceof Promise)) close();
    }
  }

  #noBatches(): UsageError {
    const fix = this.isSingleUse
      ? "A generator object can be read only once: pass the generator function itself."
      : "Check that it holds at least one whole batch.";
    return new UsageError(`The ${this.#name} data has no batches. ${fix}`);
  }
}
