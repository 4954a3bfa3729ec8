/** What `tune` needs to know of a language model and its text, or of a classifier and its samples. */
import * as tf from "@tensorflow/tfjs";
import { DataLoader } from "../../data/index.js";
import { sum } from "../../distributed/index.js";
import { contextLengthOf, nextTokenLoss } from "../../models/decoder.js";
import type { CausalLM, Classifier } from "../../models/index.js";
import { lossOf } from "../../models/tasks/losses.js";
import type { TuneData } from "../../quantization/inc/tune.js";
import { UsageError } from "../../support/errors.js";
import type { LoadedModel } from "../model-command.js";
import type { ScoringFlags } from "./flags.js";
import { labelledSamples, scoreSamples, spreadOrder, subsetOf, type Batch } from "./samples.js";
import { readTokens } from "./text.js";

const WINDOW_TOKENS = 512;
const READ_TOKENS = 2 ** 18;
const RANKING_WINDOWS = 2;
/** Small batches, since a backward pass holds all their activations. */
const RANKING = { samples: 64, batchSize: 8 };
const MAX_CHECKS = 5;

export interface Amounts {
  search: number;
  check: number;
}

export interface Tuning extends TuneData {
  /** What the score is called, and its value for a result of `score`. */
  measure: "perplexity" | "accuracy" | "mae";
  valueOf(score: number): number;
  dispose?(): void;
}

/** Deals out windows or samples so that each set is spread over all of them, and no two sets share one. */
function deal(count: number, amounts: Amounts) {
  const order = spreadOrder(count);
  const search = order.splice(0, Math.min(amounts.search, Math.ceil(count / 3)));
  const size = Math.min(amounts.check, Math.ceil(order.length / 2));
  const length = Math.min(MAX_CHECKS, Math.floor(order.length / size));
  return { search, checks: Array.from({ length }, (_, i) => order.slice(i * size, (i + 1) * size)) };
}

export function tuningOnText({ model, run }: LoadedModel<CausalLM>, flags: ScoringFlags, amounts: Amounts): Tuning {
  const ids = readTokens({ ...flags, max_tokens: flags.max_tokens ?? READ_TOKENS }, model.tokenizer);
  const tokens = flags.seq_len ?? Math.min(WINDOW_TOKENS, contextLengthOf(model.config));
  const count = Math.floor((ids.length - 1) / tokens);
  if (count < 3) {
    throw new UsageError(
      `${flags.text} gives ${ids.length} tokens, and tune needs three windows of ${tokens}. Use more text, or lower --seq_len.`,
    );
  }
  const window = (start: number) => tf.tensor2d([ids.slice(start, start + tokens)], undefined, "int32");
  const loss = (index: number) => run(() => nextTokenLoss(model, window(index * tokens), window(index * tokens + 1)));
  const sets = deal(count, { search: Math.ceil(amounts.search / tokens), check: Math.ceil(amounts.check / tokens) });
  return {
    ...sets,
    measure: "perplexity",
    valueOf: Math.exp,
    unit: { name: "tokens", count: tokens },
    score: async (windows) => sum(windows.map((index) => tf.tidy(() => loss(index).dataSync()[0]))) / windows.length,
    isLoss: true,
    ranking: sets.search.slice(0, RANKING_WINDOWS).map((index) => ({ loss: () => loss(index), count: tokens })),
  };
}

export async function tuningOnSamples(
  loaded: LoadedModel<Classifier>,
  flags: ScoringFlags,
  amounts: Amounts,
): Promise<Tuning> {
  const { model, run } = loaded;
  const samples = await labelledSamples(model, flags);
  if (samples.length < 3)
    throw new UsageError(`tune needs at least three samples, and has ${samples.length}. Give more.`);
  const sets = deal(samples.length, amounts);
  const [batches, ranked] = [[] as Required<Batch>[], subsetOf(samples, sets.search.slice(0, RANKING.samples))];
  for await (const batch of new DataLoader<Batch>(ranked, { batchSize: RANKING.batchSize }))
    batches.push(batch as Required<Batch>);
  const isRegression = model.labels.task === "regression";
  return {
    ...sets,
    measure: isRegression ? "mae" : "accuracy",
    valueOf: (score) => Math.exp(isRegression ? score : -score),
    unit: { name: "samples", count: 1 },
    async score(indices) {
      const { accuracy = 0, mae = 0 } = await scoreSamples(loaded, subsetOf(samples, indices), flags);
      return isRegression ? Math.log(mae) : -Math.log(accuracy);
    },
    isLoss: false,
    ranking: batches.map(({ xs, ys }) => ({
      loss: () => run(() => lossOf(model.infer(xs), ys, model.labels, {}).loss as tf.Scalar),
      count: ys.shape[0],
    })),
    dispose: () => tf.dispose(batches),
  };
}
