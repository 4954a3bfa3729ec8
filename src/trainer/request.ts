import type * as tf from "@tensorflow/tfjs";
import { z } from "zod";
import type { DataModule } from "../data/index.js";
import type { Optimizer, Scheduler } from "../optim/index.js";
import { UsageError } from "../support/errors.js";
import { parseOptions } from "../support/options.js";
import { type DataSource, isDataSource } from "./data-source.js";
import type { Stage } from "./events.js";
import { type ClassWeight, classWeightSchema } from "./sample-weights.js";
import type { SchedulerConfig, TrainingModule } from "./training-module.js";

interface CommonOptions {
  datamodule?: DataModule;
  /** A checkpoint file, a run's folder, "last" or "best". A fit resumes from it; the other stages take its weights. */
  ckptPath?: string;
  /** Ends the run cleanly after the current batch. A fit saves a checkpoint first. */
  signal?: AbortSignal;
}

export interface FitOptions extends CommonOptions {
  train?: DataSource;
  val?: DataSource;
  /** Lightning's names for `train` and `val`. */
  trainDataloaders?: DataSource;
  valDataloaders?: DataSource;
  /** Multiplies each training sample's loss by the weight of its class, as in `model.fit`. */
  classWeight?: ClassWeight;
  /** Takes the place of the module's `configureOptimizers`, and is given the module's parameters. */
  optimizer?: (parameters: tf.Variable[]) => Optimizer | tf.Optimizer;
  /** Takes the place of the module's scheduler. */
  scheduler?: (optimizer: Optimizer) => Scheduler | SchedulerConfig;
}

/** Of `val`, `test` and `predict`, each stage takes the one that is named after it. */
export interface RunOptions extends CommonOptions {
  val?: DataSource;
  test?: DataSource;
  predict?: DataSource;
  /** Lightning's name for whichever of them the stage takes. */
  dataloaders?: DataSource;
}

export type Request = FitOptions & RunOptions;
export type Split = "train" | "val" | "test" | "predict";

export const MAIN_SPLIT = { fit: "train", validate: "val", test: "test", predict: "predict" } as const;

const isDataModule = (value: unknown) => typeof (value as Partial<DataModule> | undefined)?.setup === "function";
const batches = z
  .custom(
    isDataSource,
    "expected batches: an array such as [{ xs, ys }], an iterable, a DataLoader or a tf.data dataset",
  )
  .optional();
const factory = z.custom((value) => typeof value === "function", "expected a function that makes one").optional();
const common = z.strictObject({
  datamodule: z.custom(isDataModule, "expected a DataModule").optional(),
  ckptPath: z.string().min(1).optional(),
  signal: z.instanceof(AbortSignal).optional(),
});
const schemas = {
  fit: common.extend({
    train: batches,
    val: batches,
    optimizer: factory,
    scheduler: factory,
    classWeight: classWeightSchema.optional(),
  }),
  validate: common.extend({ val: batches }),
  test: common.extend({ test: batches }),
  predict: common.extend({ predict: batches }),
};

export const LOADERS = {
  train: "trainDataloader",
  val: "valDataloader",
  test: "testDataloader",
  predict: "predictDataloader",
} as const;

/** Lightning's names for the same arguments. */
function renameArguments(given: object, stage: Stage): object {
  const names =
    stage === "fit" ? { trainDataloaders: "train", valDataloaders: "val" } : { dataloaders: MAIN_SPLIT[stage] };
  const renamed = new Map(Object.entries(names).filter(([, ours]) => !(ours in given)));
  return Object.fromEntries(Object.entries(given).map(([key, value]) => [renamed.get(key) ?? key, value ?? undefined]));
}

/** Checks the arguments of fit, validate, test or predict. */
export function parseRequest(stage: Stage, module: TrainingModule<unknown>, data: unknown, options: unknown): Request {
  const split = MAIN_SPLIT[stage];
  const named = isDataSource(data) ? { [split]: data } : isDataModule(data) ? { datamodule: data } : (data ?? {});
  const usage = `trainer.${stage}(model, { ${split}: batches }) or trainer.${stage}(model, { datamodule })`;
  if (typeof named !== "object" || "xs" in named || "shape" in named) {
    throw new UsageError(`${stage}() takes batches, such as [{ xs, ys }] or a DataLoader. Call ${usage}.`);
  }
  if (stage === "fit" && isDataSource(data) && isDataSource(options)) options = { val: options };
  if (isDataSource(options) || isDataModule(options)) {
    const both = stage === "fit" ? "trainer.fit(model, { train, val })" : usage;
    throw new UsageError(`${stage}() takes options as its third argument, not data. Call ${both}.`);
  }
  const given = renameArguments({ ...named, ...(options as object) }, stage);
  const request = parseOptions(`${stage}()`, schemas[stage], given) as Request;
  if (!request[split] && !request.datamodule && !module[LOADERS[split]]) {
    throw new UsageError(`${stage}() has no data. Call ${usage}, or give the model a ${LOADERS[split]}() method.`);
  }
  if (request.datamodule && (request[split] || request.val)) {
    throw new UsageError(`${stage}() was given both a datamodule and batches. Pass one or the other.`);
  }
  return request;
}
