/** Finds the config that quantizes the most weight bytes while a model's score stays within a budget. */
import { sum } from "../../distributed/index.js";
import { undoAll } from "../../nn/changes.js";
import type { Module } from "../../nn/index.js";
import { namedParts } from "../../nn/parts.js";
import { UsageError } from "../../support/errors.js";
import { FP8Config } from "./config.js";
import { openLog } from "./log.js";
import { MeasuringRun } from "./measuring.js";
import { moduleScales } from "./module-scales.js";
import { numericsOf, type Generation, type Numerics } from "./numerics.js";
import { patchFor } from "./patched-modules.js";
import { quantizeForTrial } from "./quantized-modules.js";
import { estimateHarm, type Layer, type RankingBatch } from "./sensitivity.js";
import { weightOf } from "./targets.js";

/** Fastest on the card first, which settles ties. */
const METHODS = [
  "maxabs_hw",
  "maxabs_pow2",
  "maxabs_arbitrary",
  "act_maxabs_hw_weights_pcs_maxabs_pow2",
  "act_maxabs_pow2_weights_pcs_maxabs_pow2",
];

/** The share of the budget that the search spends, since other text never scores quite the same. */
const AIM = 0.8;
/** The share of a failed trial's harm that the next one keeps. */
const RETREAT = { least: 0.85, most: 0.25 };
/** An accuracy that falls to 0 has risen by infinity, from which no plan follows. */
const MOST_RISE = 20;

/** The data comes in numbered pieces: windows of a text, or single samples. */
export interface TuneData {
  /** What a piece holds, and how many. */
  unit: { name: "tokens" | "samples"; count: number };
  search: number[];
  /** Sets of pieces that the search never sees. A check that fails uses one up. */
  checks: number[][];
  /** The logarithm of what should stay low, such as perplexity or the reciprocal of accuracy. */
  score(pieces: number[]): Promise<number>;
  /** Whether `score` is the loss itself, which is what gradients predict. */
  isLoss: boolean;
  ranking: RankingBatch[];
}

export interface TuneTask extends TuneData {
  model: Module;
  /** How much worse the score may get: 0.01 is 1%. */
  maxLoss: number;
  device: Generation;
  dumpStatsPath: string;
  notify(message: string): void;
}

export interface TuneResult {
  /** INC's keys. */
  config: Record<string, unknown>;
  method: string;
  /** Most sensitive first. `bytes` is the size in FP8, and `rise` is predicted for this layer alone. */
  layers: { name: string; bytes: number; rise: number; quantized: boolean }[];
  /** Each method's predicted rise with every layer quantized. */
  methods: Record<string, number>;
  /** The results of `score` in bf16 and as tuned, on `count` tokens or samples. */
  check: { baseline: number; score: number; count: number; attempts: number };
}

export const percent = (share: number): string => `${(100 * share).toFixed(2)}%`;
const bytesOf = (layers: Layer[]) => sum(layers.map(({ target }) => weightOf(target)?.size ?? 0));
const harmOf = (layers: Layer[], method: number) => sum(layers.map(({ harm }) => harm[method]));

/** Greedily, by least harm for each byte. */
function chooseLayers(layers: Layer[], method: number, allowed: number): Layer[] {
  const price = (layer: Layer) => layer.harm[method] / bytesOf([layer]);
  let spent = 0;
  return layers
    .toSorted((a, b) => price(a) - price(b))
    .filter(({ harm }) => {
      const fits = spent + harm[method] <= allowed;
      if (fits) spent += harm[method];
      return fits;
    });
}

/** Runs `work` with these layers in FP8, and gives them their weights back. */
async function whileQuantized(layers: Layer[], method: number, numerics: Numerics, work: () => Promise<number>) {
  const undo = undoAll(layers.map(({ target, scales }) => quantizeForTrial(target, scales[method], numerics)));
  try {
    return await work();
  } finally {
    undo();
  }
}

async function baselineOn(task: TuneTask, pieces: number[]): Promise<number> {
  const score = await task.score(pieces);
  if (Number.isFinite(score)) return score;
  throw new UsageError(
    `Even in bf16, the model's score on ${pieces.length * task.unit.count} ${task.unit.name} is 0 or not a number, so there is nothing to tune. Check the data.`,
  );
}

async function measureAndRank(task: TuneTask, config: FP8Config, numerics: Numerics) {
  const run = new MeasuringRun(task.model, config, openLog());
  let baseline: number;
  try {
    baseline = await baselineOn(task, task.search);
  } finally {
    run.stop();
  }
  const measured = run.measurements();
  const methods = METHODS.map((scale_method) => config.with({ scale_method }).methods.default);
  const layers = run.targets
    .filter((target) => measured.has(target.name))
    .map((target) => ({
      target,
      scales: methods.map((method) => moduleScales(target, method, numerics, measured.get(target.name))),
      harm: methods.map(() => 0),
    }));
  task.notify(`Ranking ${layers.length} layers under ${methods.length} scale methods`);
  estimateHarm(layers, numerics, task.ranking);
  return { run, baseline, layers };
}

/** The method that fits the most bytes. A slower one has to win by more than the noise in the predictions. */
function chooseMethod(layers: Layer[], allowed: number): number {
  const bytes = METHODS.map((_, method) => bytesOf(chooseLayers(layers, method, allowed)));
  return bytes.findIndex((count) => count >= 0.99 * Math.max(...bytes));
}

/** Trials of sets of layers under one method. Rises are of the logarithmic score. */
class Search {
  readonly budget: number;
  /** The rise of the score for each nat of predicted harm. */
  #risePerHarm = 1;

  constructor(
    private readonly task: TuneTask,
    readonly layers: Layer[],
    readonly method: number,
    private readonly numerics: Numerics,
  ) {
    this.budget = Math.log1p(task.maxLoss);
  }

  async trial(chosen: Layer[], pieces: number[], baseline: number): Promise<number> {
    const { task, layers, method } = this;
    const rise = (await whileQuantized(chosen, method, this.numerics, () => task.score(pieces))) - baseline;
    const share = `${chosen.length} layers, ${percent(bytesOf(chosen) / bytesOf(layers))} of the bytes`;
    const result = `${percent(Math.expm1(rise))} worse on ${pieces === task.search ? "the search" : "unseen"} ${task.unit.name}`;
    const predicted = task.isLoss ? ` (predicted ${percent(Math.expm1(harmOf(chosen, method)))})` : "";
    task.notify(`${METHODS[method]} on ${share}: ${result}${predicted}`);
    return Number.isNaN(rise) ? Infinity : rise;
  }

  #within(allowed: number): Layer[] {
    const chosen = chooseLayers(this.layers, this.method, allowed);
    if (chosen.length > 0 && allowed > 0) return chosen;
    throw new UsageError(`No layer can be quantized within ${percent(this.task.maxLoss)}. Raise --max_loss.`);
  }

  /** After a trial that failed. One trial is noisy, so the prediction counts as much as it does. */
  fewer(chosen: Layer[], rise: number): Layer[] {
    const harm = harmOf(chosen, this.method);
    const factor = (AIM * this.budget) / ((rise + harm * this.#risePerHarm) / 2);
    return this.#within(harm * Math.min(Math.max(factor, RETREAT.most), RETREAT.least));
  }

  async choose(baseline: number): Promise<Layer[]> {
    const { budget, layers, task } = this;
    const whole = await this.trial(layers, task.search, baseline);
    if (whole <= AIM * budget) return layers;
    // The layers that look cheapest are those whose harm was underestimated, so predictions are only ever raised.
    const ratio = Math.min(whole, MOST_RISE) / harmOf(layers, this.method);
    if (!task.isLoss) this.#risePerHarm = ratio;
    let chosen = this.#within((AIM * budget) / Math.max(this.#risePerHarm, ratio));
    // A mean rise of r comes with a variance of about 2r in each token's loss, or each sample's answer.
    const noise = Math.sqrt((2 * budget) / (task.search.length * task.unit.count));
    for (;;) {
      const rise = await this.trial(chosen, task.search, baseline);
      if (rise <= budget + noise) return chosen;
      chosen = this.fewer(chosen, rise);
    }
  }
}

const exactly = (name: string) => `^${name.replace(/[\\^$.*+?()[\]{}|]/g, "\\$&")}$`;

function describeChoice({ layers, method }: Search, chosen: Layer[], common: object): Omit<TuneResult, "check"> {
  const names = layers.filter((layer) => chosen.includes(layer)).map(({ target }) => exactly(target.name));
  const ranked = layers.toSorted((a, b) => b.harm[method] - a.harm[method]);
  return {
    config: { mode: "QUANTIZE", scale_method: METHODS[method], ...common, allowlist: { types: [], names } },
    method: METHODS[method],
    methods: Object.fromEntries(METHODS.map((name, i) => [name, Math.expm1(harmOf(layers, i))])),
    layers: ranked.map((layer) => ({
      name: layer.target.name,
      bytes: bytesOf([layer]),
      rise: Math.expm1(layer.harm[method]),
      quantized: chosen.includes(layer),
    })),
  };
}

/** Leaves the model as it was. The measurements are written only if a config passes its check. */
export async function tune(task: TuneTask): Promise<TuneResult> {
  const { unit, maxLoss } = task;
  const common = { dump_stats_path: task.dumpStatsPath, device_for_scales: task.device.toUpperCase() };
  const kinds = new Set(namedParts(task.model).map(([, part]) => patchFor(part)?.type));
  const types = ["Linear", "Conv2d"].filter((type) => kinds.has(type));
  const measuring = new FP8Config({ ...common, allowlist: { types: types.length > 0 ? types : ["Linear"] } }, "tune");
  const numerics = numericsOf(measuring);
  task.notify(`Measuring on ${task.search.length * unit.count} ${unit.name}`);
  const { run, baseline, layers } = await measureAndRank(task, measuring, numerics);
  const search = new Search(task, layers, chooseMethod(layers, AIM * Math.log1p(maxLoss)), numerics);
  let chosen = await search.choose(baseline);
  let rise = Infinity;
  for (const [index, pieces] of task.checks.entries()) {
    if (index > 0) chosen = search.fewer(chosen, rise);
    const plain = await baselineOn(task, pieces);
    rise = await search.trial(chosen, pieces, plain);
    if (rise > search.budget) continue;
    run.save();
    const check = { baseline: plain, score: plain + rise, count: pieces.length * unit.count, attempts: index + 1 };
    if (!task.isLoss && check.count * maxLoss < 1) {
      task.notify(
        `One answer in ${check.count} is more than ${percent(maxLoss)}, so this check is coarse. Give more samples.`,
      );
    }
    return { ...describeChoice(search, chosen, common), check };
  }
  throw new UsageError(
    `No config stayed within ${percent(maxLoss)} on unseen ${unit.name}: the last try gave ${percent(Math.expm1(rise))}. ` +
      `Give more data, raise --check_${unit.name}, or raise --max_loss.`,
  );
}
