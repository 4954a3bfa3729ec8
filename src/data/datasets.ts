import * as tf from "@tensorflow/tfjs";
import { UsageError } from "../support/errors.js";

/** Samples by index. Tensors made in `get` are disposed once they are in a batch. */
export interface IndexedDataset {
  readonly length: number;
  get(index: number): unknown;
}

/** Builds a whole batch of fresh tensors at once, which is the fastest way. */
export interface BatchDataset<B> {
  readonly length: number;
  getBatch(indices: number[]): B;
}

/** Reads its samples asynchronously. A DataLoader asks for the next few batches while the model works on this one. */
export interface AsyncBatchDataset<B> {
  readonly length: number;
  /** Whether `loadBatch` draws on the seed, as augmentation does. */
  readonly isRandom?: boolean;
  /** Resolves to a function that makes the tensors, so that a batch which is never used leaves none behind. */
  loadBatch(indices: number[], pass: { seed: number; epoch: number }): Promise<() => B>;
}

type Samples = Iterable<unknown> | AsyncIterable<unknown>;

/** Samples that can only be read in order, from the start. */
export type StreamDataset = Samples | (() => Samples) | tf.data.Dataset<tf.TensorContainer>;

export type Dataset<B> =
  | readonly unknown[]
  | Record<string, tf.Tensor>
  | IndexedDataset
  | BatchDataset<B>
  | AsyncBatchDataset<B>
  | StreamDataset;

export type Source<B> = BatchDataset<B> | AsyncBatchDataset<B> | { open(): Samples };

function fromTensors<B>(columns: [string, tf.Tensor][]): BatchDataset<B> {
  const length = columns[0][1].shape[0];
  if (length === undefined || columns.some(([, tensor]) => tensor.shape[0] !== length)) {
    const shapes = columns.map(([name, tensor]) => `${name} is [${tensor.shape}]`).join(", ");
    throw new UsageError(`DataLoader: the tensors need one row for each sample, but ${shapes}.`);
  }
  return {
    length,
    getBatch(indices) {
      const rows = tf.tensor1d(indices, "int32");
      return Object.fromEntries(columns.map(([name, tensor]) => [name, tf.gather(tensor, rows)])) as B;
    },
  };
}

async function* samplesOf(dataset: tf.data.Dataset<tf.TensorContainer>): AsyncGenerator<unknown> {
  const iterator = await dataset.iterator();
  for (let next = await iterator.next(); !next.done; next = await iterator.next()) yield next.value;
}

/** Reduces every kind of dataset to one of two: batches by index, or a stream of samples. */
export function toSource<B>(dataset: Dataset<B>, collate: (samples: unknown[]) => B): Source<B> {
  const has = (key: string | symbol) => typeof (dataset as Record<string | symbol, unknown>)?.[key] === "function";
  const indexed = (length: number, get: (index: number) => unknown): BatchDataset<B> => {
    if (!Number.isSafeInteger(length) || length < 0) {
      throw new UsageError(`DataLoader: the dataset's length is ${length}. It must be the number of samples.`);
    }
    return { length, getBatch: (indices) => collate(indices.map(get)) };
  };
  if (Array.isArray(dataset)) return indexed(dataset.length, (index) => dataset[index]);
  if (typeof dataset === "function") return { open: dataset };
  if (dataset instanceof tf.data.Dataset) return { open: () => samplesOf(dataset) };
  if (has("getBatch") || has("loadBatch")) return dataset as Source<B>;
  if (has("get")) return indexed((dataset as IndexedDataset).length, (index) => (dataset as IndexedDataset).get(index));
  if (has("next")) {
    throw new UsageError("DataLoader: a generator can be read for only one epoch. Pass the function that makes it.");
  }
  if (has(Symbol.iterator) || has(Symbol.asyncIterator)) return { open: () => dataset as Samples };
  const columns = Object.entries(dataset ?? {});
  if (columns.length > 0 && columns.every(([, column]) => column instanceof tf.Tensor)) return fromTensors(columns);
  throw new UsageError(
    "DataLoader needs an array of samples, tensors as { xs, ys }, an object with length and get(index), " +
      "a generator function or a tf.data dataset.",
  );
}
