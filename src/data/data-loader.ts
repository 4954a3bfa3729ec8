import * as tf from "@tensorflow/tfjs";
import { z } from "zod";
import { UsageError } from "../support/errors.js";
import { parseOptions } from "../support/options.js";
import type { State, Stateful } from "../support/state.js";
import { type Batch, collate } from "./collate.js";
import { type AsyncBatchDataset, type BatchDataset, type Dataset, type Source, toSource } from "./datasets.js";
import { permutation, ShuffleBuffer } from "./shuffle.js";
import { StreamBatcher } from "./stream-batcher.js";

const BATCHES_AHEAD = 2;

/** `stride` reads only every so many batches of a dataset with a length, as one rank of several does. */
type Position = { epoch?: number; skip?: number; stride?: number };

const tidied = <B>(make: () => B): B => tf.tidy(make as () => tf.TensorContainer) as B;

/** Batches of fresh tensors, which the consumer disposes. Their order depends only on the seed and the epoch. */
export class DataLoader<B = Batch> implements Stateful {
  static readonly options = z.strictObject({
    batchSize: z.int().positive().default(32).describe("Samples in a batch."),
    shuffle: z.boolean().default(false).describe("Use a new order in each epoch."),
    dropLast: z.boolean().default(false).describe("Leave out a short last batch."),
    seed: z.int().nonnegative().optional().describe("Seed of the order. By default it follows seedEverything."),
    shuffleBuffer: z.int().positive().default(1024).describe("Samples held back to shuffle a stream."),
    collate: z
      .custom<(samples: never[]) => unknown>((value) => typeof value === "function", "Expected a function")
      .optional()
      .describe("Makes a batch from a list of samples. By default they are stacked field by field."),
  });

  private readonly settings: z.output<typeof DataLoader.options>;
  /** @internal */
  readonly source: Source<B>;
  private readonly collate: (samples: unknown[]) => B;
  private seed: number;
  private plainPasses = 0;

  constructor(dataset: Dataset<B>, options?: z.input<typeof DataLoader.options>) {
    this.settings = parseOptions("DataLoader", DataLoader.options, options);
    this.collate = (this.settings.collate ?? collate) as (samples: unknown[]) => B;
    this.source = toSource(dataset, this.collate);
    const { seed, shuffle } = this.settings;
    // An unshuffled loader draws nothing, so adding validation data does not change a seeded run.
    const isRandom = shuffle || ("loadBatch" in this.source && this.source.isRandom);
    this.seed = seed ?? (isRandom ? Math.floor(Math.random() * 2 ** 32) : 0);
  }

  get batchSize(): number {
    return this.settings.batchSize;
  }

  /** Batches in an epoch; undefined for a stream. */
  get length(): number | undefined {
    return "length" in this.source ? this.countBatches(this.source) : undefined;
  }

  /** The batches of one epoch, without the first `skip`. Asynchronous only if the dataset is. */
  iterate({ epoch = 0, skip = 0, stride = 1 }: Position = {}): Generator<B> | AsyncGenerator<B> {
    if ("getBatch" in this.source) return this.readByIndex(this.source, { epoch, skip, stride });
    if ("loadBatch" in this.source) return this.readAhead(this.source, { epoch, skip, stride });
    if (stride !== 1)
      throw new UsageError("A DataLoader over a stream cannot take a stride. Give it a dataset with a length.");
    const { batchSize, dropLast, shuffle, shuffleBuffer } = this.settings;
    const buffer = new ShuffleBuffer(shuffle ? shuffleBuffer : 1, this.seed, epoch);
    const collate = (samples: unknown[]) => tidied(() => this.collate(samples));
    const batcher = new StreamBatcher({ batchSize, dropLast, skip, buffer, collate });
    const samples = this.source.open();
    return Symbol.iterator in samples ? batcher.read(samples) : batcher.readAsync(samples);
  }

  /** Each plain loop over the loader is the next epoch. */
  [Symbol.iterator](): Iterator<B> {
    const batches = this.iterate({ epoch: this.plainPasses++ });
    if (Symbol.iterator in batches) return batches;
    throw new UsageError('This DataLoader has an asynchronous dataset. Loop over it with "for await".');
  }

  async *[Symbol.asyncIterator](): AsyncGenerator<B> {
    yield* this.iterate({ epoch: this.plainPasses++ });
  }

  trainingSettings(): State {
    const { batchSize, shuffle, dropLast, shuffleBuffer } = this.settings;
    return { batchSize, shuffle, dropLast, shuffleBuffer };
  }

  stateDict(): State {
    return { seed: this.seed };
  }

  loadStateDict(state: State): void {
    this.seed = state.seed as number;
  }

  private countBatches({ length }: { length: number }): number {
    return (this.settings.dropLast ? Math.floor : Math.ceil)(length / this.batchSize);
  }

  private *indexBatches(dataset: { length: number }, { epoch, skip, stride }: Required<Position>): Generator<number[]> {
    const indexAt = this.settings.shuffle ? permutation(dataset.length, this.seed, epoch) : (at: number) => at;
    for (let batch = skip; batch < this.countBatches(dataset); batch += stride) {
      const start = batch * this.batchSize;
      const length = Math.min(this.batchSize, dataset.length - start);
      yield Array.from({ length }, (_, offset) => indexAt(start + offset));
    }
  }

  private *readByIndex(dataset: BatchDataset<B>, position: Required<Position>): Generator<B> {
    for (const indices of this.indexBatches(dataset, position)) yield tidied(() => dataset.getBatch(indices));
  }

  private async *readAhead(dataset: AsyncBatchDataset<B>, position: Required<Position>): AsyncGenerator<B> {
    const loading: Promise<() => B>[] = [];
    for (const indices of this.indexBatches(dataset, position)) {
      const batch = dataset.loadBatch(indices, { seed: this.seed, epoch: position.epoch });
      batch.catch(() => {}); // Its error is thrown when its turn comes, if it does.
      if (loading.push(batch) > BATCHES_AHEAD) yield tidied(await loading.shift()!);
    }
    while (loading.length > 0) yield tidied(await loading.shift()!);
  }
}
