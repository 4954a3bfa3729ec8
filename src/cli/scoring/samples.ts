/** The samples that --data names, and a classifier's scores on them. */
import * as tf from "@tensorflow/tfjs";
import { DataLoader } from "../../data/index.js";
import type { AsyncBatchDataset, BatchDataset } from "../../data/datasets.js";
import type { ModelInput } from "../../data/raw-inputs.js";
import type { Classifier } from "../../models/index.js";
import { UsageError } from "../../support/errors.js";
import type { LoadedModel } from "../model-command.js";
import { readInput, refuseUnused } from "../predict/from-model.js";
import { optionsFromFlags } from "../schema-flags.js";
import { dataOptions, type ScoringFlags } from "./flags.js";

export type Batch = { xs: ModelInput; ys?: tf.Tensor };
export type Samples = BatchDataset<Batch> | AsyncBatchDataset<Batch>;

/** An order of 0 to `count` in which every stretch is spread over the whole, as files are often sorted by class. */
export function spreadOrder(count: number): number[] {
  const spread = (index: number) => ((index + 1) * (Math.sqrt(5) - 1) * 0.5) % 1;
  return [...Array(count).keys()].sort((a, b) => spread(a) - spread(b));
}

export function subsetOf(samples: Samples, indices: number[]): Samples {
  const { length } = indices;
  const chosen = (places: number[]) => places.map((place) => indices[place]);
  if ("getBatch" in samples) return { length, getBatch: (places) => samples.getBatch(chosen(places)) };
  return { length, loadBatch: (places, pass) => samples.loadBatch(chosen(places), pass) };
}

function limited(samples: Samples, { max_samples: limit = Infinity }: ScoringFlags): Samples {
  return samples.length <= limit ? samples : subsetOf(samples, spreadOrder(samples.length).slice(0, limit));
}

function readingOptions(model: Classifier, flags: ScoringFlags) {
  const { batchSize = 1, delimiter, decimal, dateOrder } = optionsFromFlags(dataOptions, flags);
  const options = { batchSize, delimiter, decimal, dateOrder, text: flags.text, encoding: flags.encoding };
  refuseUnused(options, model.inputs);
  return options;
}

export async function labelledSamples(model: Classifier, flags: ScoringFlags): Promise<Samples> {
  if (flags.label && model.inputs.kind === "image") {
    throw new UsageError("--label means nothing to a model of images, whose folders name their classes. Remove it.");
  }
  const { text, ...options } = readingOptions(model, flags);
  const isList = model.labels.task === "multi-label" && flags.label?.includes(",");
  const names = (list?: string) => list?.split(",").map((name) => name.trim());
  const all = Object.entries({ ...options, text: names(text), label: isList ? names(flags.label) : flags.label });
  const loader = await model.labelledBatches(
    flags.data!,
    Object.fromEntries(all.filter(([, value]) => value !== undefined)),
  );
  return limited(loader.source as Samples, flags);
}

/** Measuring needs no labels, so it does without any that are missing or not the model's. */
export async function anySamples(model: Classifier, flags: ScoringFlags): Promise<Samples> {
  try {
    return await labelledSamples(model, flags);
  } catch (error) {
    if (!(error instanceof UsageError) || flags.label) throw error;
    const { dataset } = await readInput(flags.data!, model, readingOptions(model, flags));
    console.error(`Measuring without labels, so there is no score. ${error.message}`);
    return limited(dataset, flags);
  }
}

export interface Scores {
  samples: number;
  accuracy?: number;
  f1?: number;
  /** The mean absolute error of a model that predicts numbers. */
  mae?: number;
}

export async function scoreSamples(
  { model, run }: LoadedModel<Classifier>,
  samples: Samples,
  { batch_size: batchSize = 16 }: ScoringFlags,
  onProgress?: (scored: number, total: number) => void,
): Promise<Scores> {
  const tally = model.newTally();
  let done = 0;
  for await (const batch of new DataLoader<Batch>(samples, { batchSize })) {
    try {
      tf.tidy(() => {
        const outputs = run(() => model.infer(batch.xs));
        if (batch.ys) tally.add(outputs, batch.ys);
        done += outputs.shape[0];
      });
    } finally {
      tf.dispose(batch);
    }
    onProgress?.(done, samples.length);
  }
  if (tally.counts.samples === 0) return { samples: done };
  if (model.labels.task === "regression") return { mae: tally.meanAbsoluteError, samples: done };
  const { accuracy, f1 } = tally.summary();
  return { accuracy, f1, samples: done };
}
