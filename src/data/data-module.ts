import type * as tf from "@tensorflow/tfjs";
import type { Description, State } from "../support/state.js";
import type { DataLoader } from "./data-loader.js";
import type { Signature } from "./signature.js";
import type { Tokenizer } from "./tokenizer.js";

export type DataStage = "fit" | "validate" | "test" | "predict";

export interface DataContext {
  /** The model's tokenizer, if it has one. */
  tokenizer?: Tokenizer;
  /** The model. A classifier's `signature` has the columns, classes or image settings that it already expects. */
  model?: object & { readonly signature?: Partial<Signature> };
  /** The format of the checkpoint that the run is about to load, if any. Format 1 holds no fitted state. */
  checkpointVersion?: number;
  /** Prints a line once, however many ranks there are. */
  notify?(message: string): void;
}

/** What a model can take from its data, in place of options. */
export interface DataSizes {
  /** The shape of one sample's `xs`. */
  inputShape?: number[];
  numClasses?: number;
}

/** Anything that yields batches and can be read again. */
export type Batches =
  DataLoader<unknown> | Iterable<unknown> | AsyncIterable<unknown> | tf.data.Dataset<tf.TensorContainer>;

/** The data of a job. Override `setup` to read it, and the loader methods for the splits that it has. */
export class DataModule {
  /** Set it in `setup`, and the built-in classifiers size themselves to it. */
  declare sizes?: DataSizes;

  /** The tokens that end the texts to be learned. A language model that trains on them stops at them from then on. */
  declare endTokens?: readonly number[];

  /** Runs before each stage, ahead of any loader method. */
  setup(stage: DataStage, context?: DataContext): void | Promise<void>;
  setup(): void {}

  /** The settings on which results depend. A checkpoint stores them, and loading it refuses a difference by name. */
  savedSettings?(): Description;
  /** The settings that only shape training, such as the split. A fit that resumes with others says so. */
  trainingSettings?(): Description;
  /** What was learned from the training data, such as class names. Every checkpoint holds it. */
  fittedState?(): Description | undefined;
  /** Gets the fitted state back, before `setup`. */
  loadFittedState?(state: State): void;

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
