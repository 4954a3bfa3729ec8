import * as tf from "@tensorflow/tfjs";
import { DataLoader } from "../data/index.js";
import type { Strategy } from "../strategies/index.js";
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
  iterate(position: { epoch: number; skip: number; stride?: number }): Batches;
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
  /** How many ranks sit out the first turn, because their batches were done before a resume. */
  readAhead?: number;
  /** With a batch's index, this seeds the random numbers drawn while the batch is made. */
  randomKey: number[];
  interruption: Interruption;
}

interface Sharing {
  strategy: Strategy;
  /** Whether every rank sees all batches, and takes each Nth. Otherwise a rank's source holds only its own. */
  isDealt: boolean;
}

/** What a rank finds in a turn. "empty" is the end of data that had no batches at all. */
type Found = "batch" | "end" | "empty" | "stalled";

/**
 * Any kind of data, seen as numbered turns up to a limit. In a turn, each data-parallel rank gets one batch. A rank that
 * has none left sits the turn out, so nothing is padded or repeated.
 */
export class BatchReader {
  /** Turns in a pass, if known. */
  readonly count: number | undefined;
  /** Batches in the source, if known. */
  readonly length: number | undefined;
  /** How many of the source's batches a turn takes. */
  readonly stride: number;
  readonly #strategy: Strategy;
  readonly #source: DataSource;
  readonly #name: string;
  /** The first batch of a generator object, which cannot be asked for it twice. */
  #peeked: { next: IteratorResult<unknown>; newestOwnedId: number } | undefined;

  constructor(source: DataSource, name: string, limitOption: string, limit: BatchAmount, sharing: Sharing) {
    this.#source = source;
    this.#name = name;
    this.#strategy = sharing.strategy;
    this.length = lengthOf(source);
    this.stride = sharing.isDealt ? sharing.strategy.dataGroup.size : 1;
    const lengths = sharing.strategy.allGather("counting batches", this.length);
    const length = lengths.includes(undefined)
      ? undefined
      : Math.ceil(Math.max(...(lengths as number[])) / this.stride);
    const wanted = countBatches(limitOption, limit, length === 0 ? undefined : length);
    if (length === 0 && wanted !== 0) throw this.#noBatches();
    this.count = wanted === undefined ? undefined : Math.min(wanted, length ?? Infinity);
  }

  /** True for a generator object, which is used up by one pass. */
  get isSingleUse(): boolean {
    return hasMethod(this.#source, "next");
  }

  /**
   * Hands each turn's batch to `visit` until it returns false, and says whether the pass reached its end. The batch is
   * undefined in a turn that this rank sits out.
   * Tensors made during the pass are disposed after their visit. Older ones, and those marked with `tf.keep`, are the user's.
   */
  forEach(pass: Pass, visit: (batch: unknown, turn: number) => Promise<boolean>): Promise<boolean> {
    return this.#read(pass, this.stride, visit);
  }

  async #read(pass: Pass, stride: number, visit: (batch: unknown, turn: number) => Promise<boolean>): Promise<boolean> {
    const limit = this.count ?? Infinity;
    if (pass.skip >= limit) return true;
    const source = this.#source;
    const seat = stride > 1 ? this.#strategy.dataGroup.rank : 0;
    const newestOwnedId = this.#peeked?.newestOwnedId ?? newestTensorId();
    const isOurs = (tensor: tf.Tensor) => tensor.id > newestOwnedId && !tensor.kept && !(tensor instanceof tf.Variable);
    // An indexed loader gets anywhere at no cost, so it never makes the other ranks' batches.
    const jumps = stride > 1 && source instanceof DataLoader && this.length !== undefined;
    let position = isSeekable(source) ? pass.skip * stride + (jumps ? seat : 0) : 0;
    const open = () => this.#open({ ...pass, skip: position }, jumps ? { stride } : {});
    const iterator = await this.#inStream([...pass.randomKey, -1], open);
    let found: Found = "batch";

    const seek = async (wanted: number): Promise<unknown> => {
      if (jumps) position = wanted;
      for (; found === "batch"; position++) {
        const next = await this.#next(iterator, pass, position);
        if (!next || next.done) found = !next ? "stalled" : position === 0 ? "empty" : "end";
        else if (position === wanted) return (position++, next.value);
        else tf.dispose(tensorsIn(next.value).filter(isOurs));
      }
      return undefined;
    };

    try {
      for (let turn = pass.skip; turn < limit; turn++) {
        const batch = await seek(turn * stride + seat);
        const ours = tensorsIn(batch).filter(isOurs);
        try {
          const everyone = this.#strategy.allGather<Found>("reading a batch", found);
          if (everyone.includes("stalled")) return false;
          if (everyone.every((each) => each === "empty")) throw this.#noBatches();
          if (!everyone.includes("batch")) break;
          const isDone = turn === pass.skip && seat < (pass.readAhead ?? 0);
          if (!(await visit(isDone ? undefined : batch, turn))) return false;
        } finally {
          for (const tensor of ours) if (!tensor.kept) tensor.dispose();
        }
      }
      return true;
    } finally {
      // An async generator answers return() only after the next() that it is stuck in.
      if ((found as Found) !== "stalled") await iterator.return?.();
    }
  }

  /** Undefined if the run is interrupted while it waits. */
  #next(iterator: BatchIterator, pass: Pass, position: number) {
    return this.#inStream([...pass.randomKey, position], () => {
      const pending = this.#peeked?.next ?? iterator.next();
      this.#peeked = undefined;
      return pending instanceof Promise ? pass.interruption.race(pending) : pending;
    });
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
    await this.#read(pass, 1, async (batch) => (batch !== undefined && visit(batch), false));
    // A resumed run peeks as well, so this pass is not among those that it has to make up.
    if (isDataset(this.#source)) passesOpened.set(this.#source, (passesOpened.get(this.#source) ?? 1) - 1);
  }

  #open({ epoch, skip }: Pass, spacing: { stride?: number }): BatchIterator | Promise<BatchIterator> {
    const source = this.#source;
    if (isSeekable(source)) return iteratorOf(source.iterate({ epoch, skip, ...spacing }));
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
