/** Finds the config that quantizes the most weight bytes within a rise in perplexity. */
import * as tf from "@tensorflow/tfjs";
import { sum } from "../../distributed/index.js";
import type { Module } from "../../nn/index.js";
import { plainWeightOf } from "../../nn/linear-layers.js";
import { UsageError } from "../../support/errors.js";
import { setPlainWeight, setQuantizedWeight } from "../tensors/layers.js";
import { FP8Config } from "./config.js";
import { openLog } from "./log.js";
import { MeasuringRun } from "./measuring.js";
import { moduleScales } from "./module-scales.js";
import { numericsOf, type Generation, type Numerics } from "./numerics.js";
import { float8Weight, takesFloat8Weight } from "./quantized-modules.js";
import { estimateHarm, type Layer } from "./sensitivity.js";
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
const RANKING_WINDOWS = 2;

export interface TuneTask {
  model: Module;
  /** The mean loss of one window of `tokens` predictions, by its index. */
  loss(window: number): tf.Scalar;
  tokens: number;
  searchWindows: number[];
  /** Sets of windows that the search never sees. A check that fails uses one up. */
  checks: number[][];
  /** The rise in perplexity that is allowed: 0.01 is 1%. */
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
  check: { baseline: number; perplexity: number; rise: number; tokens: number; attempts: number };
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
function whileQuantized(layers: Layer[], method: number, numerics: Numerics, work: () => number): number {
  const undos = layers.map(({ target, scales }) => {
    const linear = target.part as Module;
    const [plain, quantized] = [plainWeightOf(linear), float8Weight(target, scales[method], numerics)];
    setQuantizedWeight(linear, quantized);
    return () => (setPlainWeight(linear, plain), quantized.dispose());
  });
  try {
    return work();
  } finally {
    for (const undo of undos) undo();
  }
}

const meanLoss = (task: TuneTask, windows: number[]) =>
  sum(windows.map((window) => tf.tidy(() => task.loss(window).dataSync()[0]))) / windows.length;

function measureAndRank(task: TuneTask, config: FP8Config, numerics: Numerics) {
  const run = new MeasuringRun(task.model, config, openLog());
  let baseline: number;
  try {
    baseline = meanLoss(task, task.searchWindows);
  } finally {
    run.stop();
  }
  const measured = run.measurements();
  const methods = METHODS.map((scale_method) => config.with({ scale_method }).methods.default);
  const layers = run.targets
    .filter((target) => measured.has(target.name) && takesFloat8Weight(target))
    .map((target) => ({
      target,
      scales: methods.map((method) => moduleScales(target, method, numerics, measured.get(target.name))),
      harm: methods.map(() => 0),
    }));
  task.notify(`Ranking ${layers.length} layers under ${methods.length} scale methods`);
  const losses = task.searchWindows.slice(0, RANKING_WINDOWS).map((window) => () => task.loss(window));
  estimateHarm(layers, numerics, losses, task.tokens);
  return { run, baseline, layers };
}

/** The method that fits the most bytes. A slower one has to win by more than the noise in the predictions. */
function chooseMethod(layers: Layer[], allowed: number): number {
  const bytes = METHODS.map((_, method) => bytesOf(chooseLayers(layers, method, allowed)));
  return bytes.findIndex((count) => count >= 0.99 * Math.max(...bytes));
}

/** Trials of sets of layers under one method. Rises are of the mean loss, in nats. */
class Search {
  readonly budget: number;

  constructor(
    private readonly task: TuneTask,
    readonly layers: Layer[],
    readonly method: number,
    private readonly numerics: Numerics,
  ) {
    this.budget = Math.log1p(task.maxLoss);
  }

  trial(chosen: Layer[], windows: number[], baseline: number): number {
    const { task, layers, method } = this;
    const rise = whileQuantized(chosen, method, this.numerics, () => meanLoss(task, windows)) - baseline;
    const share = `${chosen.length} layers, ${percent(bytesOf(chosen) / bytesOf(layers))} of the bytes`;
    const result = `${percent(Math.expm1(rise))} on ${windows === task.searchWindows ? "the search" : "unseen"} text`;
    task.notify(`${METHODS[method]} on ${share}: ${result} (predicted ${percent(Math.expm1(harmOf(chosen, method)))})`);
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
    const factor = (AIM * this.budget) / ((rise + harm) / 2);
    return this.#within(harm * Math.min(Math.max(factor, RETREAT.most), RETREAT.least));
  }

  choose(baseline: number): Layer[] {
    const { budget, layers, task } = this;
    const whole = this.trial(layers, task.searchWindows, baseline);
    if (whole <= AIM * budget) return layers;
    // The layers that look cheapest are those whose harm was underestimated, so predictions are only ever raised.
    let chosen = this.#within((AIM * budget) / Math.max(1, whole / harmOf(layers, this.method)));
    // A mean rise of r comes with a variance of about 2r in each token's loss.
    const noise = Math.sqrt((2 * budget) / (task.searchWindows.length * task.tokens));
    for (;;) {
      const rise = this.trial(chosen, task.searchWindows, baseline);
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
export function tune(task: TuneTask): TuneResult {
  const common = { dump_stats_path: task.dumpStatsPath, device_for_scales: task.device.toUpperCase() };
  const measuring = new FP8Config({ ...common, allowlist: { types: ["Linear"] } }, "tune");
  const numerics = numericsOf(measuring);
  task.notify(`Measuring on ${task.searchWindows.length * task.tokens} tokens`);
  const { run, baseline, layers } = measureAndRank(task, measuring, numerics);
  const search = new Search(task, layers, chooseMethod(layers, AIM * Math.log1p(task.maxLoss)), numerics);
  let chosen = search.choose(baseline);
  let rise = Infinity;
  for (const [index, windows] of task.checks.entries()) {
    if (index > 0) chosen = search.fewer(chosen, rise);
    const plain = meanLoss(task, windows);
    rise = search.trial(chosen, windows, plain);
    if (rise > search.budget) continue;
    run.save();
    const scores = { baseline: Math.exp(plain), perplexity: Math.exp(plain + rise), rise: Math.expm1(rise) };
    const check = { ...scores, tokens: windows.length * task.tokens, attempts: index + 1 };
    return { ...describeChoice(search, chosen, common), check };
  }
  throw new UsageError(
    `No config stayed within ${percent(task.maxLoss)} on unseen text: the last try gave ${percent(Math.expm1(rise))}. ` +
      "Give a longer text, raise --check_tokens, or raise --max_loss.",
  );
}
