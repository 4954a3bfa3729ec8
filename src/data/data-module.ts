import type * as tf from "@tensorflow/tfjs";
import type { DataLoader } from "./data-loader.js";
import type { Tokenizer } from "./tokenizer.js";

export type DataStage = "fit" | "validate" | "test" | "predict";

export interface DataContext {
  /** The model's tokenizer, if it has one. */
  tokenizer?: Tokenizer;
}

/** Anything that yields batches and can be read again. */
export type Batches =
  DataLoader<unknown> | Iterable<unknown> | AsyncIterable<unknown> | tf.data.Dataset<tf.TensorContainer>;

/** The data of a job. Override `setup` to read it, and the loader methods for the splits that it has. */
export class DataModule {
  /** Runs before each stage, ahead of any loader method. */
  setup(stage: DataStage, context?: DataContext): void | Promise<void>;
  setup(): void {}

  trainDataloader(): Batches | undefined {
    return undefined;
  }

  valDataloader(): Batches | undefined {
    return undefined;
  }

  testDataloader(): Batches | undefined {
    return undefined;
  }

  predictDataloader(): Batches | undefined {
    return undefined;
  }
}
