import * as tf from "@tensorflow/tfjs";
import type { ShuffleBuffer } from "./shuffle.js";

function tensorsIn(value: unknown): tf.Tensor[] {
  if (value instanceof tf.Tensor) return [value];
  if (typeof value !== "object" || value === null || ArrayBuffer.isView(value)) return [];
  return Array.isArray(value) && typeof value[0] === "number" ? [] : Object.values(value).flatMap(tensorsIn);
}

interface Settings<B> {
  batchSize: number;
  dropLast: boolean;
  skip: number;
  buffer: ShuffleBuffer<unknown>;
  collate(samples: unknown[]): B;
}

/** One pass over a stream of samples. It disposes the tensors that the stream makes during the pass, and no others. */
export class StreamBatcher<B> {
  private pending: unknown[] = [];
  private batchesSeen = 0;
  /** Tensor ids only grow, so this tells the stream's fresh tensors from those that its owner keeps. */
  private readonly lastOldId = tf.tidy(() => tf.scalar(0).id);

  constructor(private readonly settings: Settings<B>) {}

  *read(samples: Iterable<unknown>): Generator<B> {
    try {
      for (const sample of samples) yield* this.accept(sample);
      yield* this.drain();
    } finally {
      this.release([this.pending, this.settings.buffer.held]);
    }
  }

  async *readAsync(samples: AsyncIterable<unknown>): AsyncGenerator<B> {
    try {
      for await (const sample of samples) for (const batch of this.accept(sample)) yield batch;
      yield* this.drain();
    } finally {
      this.release([this.pending, this.settings.buffer.held]);
    }
  }

  private *accept(sample: unknown): Generator<B> {
    this.settings.buffer.held.push(sample);
    if (this.settings.buffer.isFull) yield* this.advance();
  }

  private *drain(): Generator<B> {
    while (this.settings.buffer.held.length > 0) yield* this.advance();
    if (this.pending.length > 0 && !this.settings.dropLast) yield* this.emit();
  }

  private *advance(): Generator<B> {
    if (this.pending.push(this.settings.buffer.take()) === this.settings.batchSize) yield* this.emit();
  }

  private *emit(): Generator<B> {
    const batches = this.batchesSeen++ < this.settings.skip ? [] : [this.settings.collate(this.pending)];
    this.release(this.pending);
    this.pending = [];
    yield* batches;
  }

  private release(samples: unknown[]): void {
    for (const tensor of tensorsIn(samples)) if (tensor.id > this.lastOldId) tensor.dispose();
  }
}
