/** Finds the config that quantizes the most weight bytes within a rise in perplexity. */
import * as tf from "@tensorflow/tfjs";
import type { Linear, Module } from "../../nn/index.js";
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
/** The least by which a failed trial shrinks the next. */
const RETREAT = 0.85;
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
const sum = (values: number[]) => values.reduce((a, b) => a + b, 0);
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
    const linear = target.part as Linear;
    const [plain, quantized] = [linear.weight, float8Weight(target, scales[method], numerics)];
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

const exactly = (name: string) => `^${name.replace(/[\\^$.*+?()[\]{}|]/g, "\\$&")}$`;

/** Leaves the model as it was. The measurements are written only if a config passes its check. */
export function tune(task: TuneTask): TuneResult {
  const common = { dump_stats_path: task.dumpStatsPath, device_for_scales: task.device.toUpperCase() };
  const measuring = new FP8Config({ ...common, allowlist: { types: ["Linear"] } }, "tune");
  const numerics = numericsOf(measuring);
  const budget = Math.log1p(task.maxLoss);
  task.notify(`Measuring on ${task.searchWindows.length * task.tokens} tokens`);
  const { run, baseline, layers } = measureAndRank(task, measuring, numerics);
  const method = chooseMethod(layers, AIM * budget);

  const trial = (chosen: Layer[], windows: number[], plain: number, text: string) => {
    const rise = whileQuantized(chosen, method, numerics, () => meanLoss(task, windows)) - plain;
    const share = `${chosen.length} layers, ${percent(bytesOf(chosen) / bytesOf(layers))} of the bytes`;
    const predicted = percent(Math.expm1(harmOf(chosen, method)));
    task.notify(
      `${METHODS[method]} on ${share}: ${percent(Math.expm1(rise))} on ${text} text (predicted ${predicted})`,
    );
    return rise;
  };
  const shrink = (chosen: Layer[], rise: number) => {
    const factor = Math.min(RETREAT, Math.max((AIM * budget) / rise || 0, 0.25));
    const fewer = chooseLayers(layers, method, harmOf(chosen, method) * factor);
    if (fewer.length > 0 && harmOf(fewer, method) < harmOf(chosen, method)) return fewer;
    throw new UsageError(`No layer can be quantized within ${percent(task.maxLoss)}. Raise --max_loss.`);
  };

  // A trial of every layer has the most signal, so it is the one that corrects the predictions.
  let chosen = layers;
  let rise = trial(chosen, task.searchWindows, baseline, "the search");
  if (!(rise <= AIM * budget)) {
    const correction = rise / harmOf(layers, method);
    chosen = chooseLayers(layers, method, (AIM * budget) / correction);
    if (chosen.length === 0) chosen = shrink(layers, Infinity);
    while (!((rise = trial(chosen, task.searchWindows, baseline, "the search")) <= budget))
      chosen = shrink(chosen, rise);
  }

  for (const [index, windows] of task.checks.entries()) {
    if (index > 0) chosen = shrink(chosen, rise);
    const plain = meanLoss(task, windows);
    rise = trial(chosen, windows, plain, "unseen");
    if (!(rise <= budget)) continue;
    run.save();
    const names = layers.filter((layer) => chosen.includes(layer)).map(({ target }) => exactly(target.name));
    const ranked = layers.toSorted((a, b) => b.harm[method] - a.harm[method]);
    return {
      config: {
        mode: "QUANTIZE",
        observer: "maxabs",
        scale_method: METHODS[method],
        ...common,
        allowlist: { types: [], names },
      },
      method: METHODS[method],
      methods: Object.fromEntries(METHODS.map((name, i) => [name, Math.expm1(harmOf(layers, i))])),
      layers: ranked.map((layer) => ({
        name: layer.target.name,
        bytes: bytesOf([layer]),
        rise: Math.expm1(layer.harm[method]),
        quantized: chosen.includes(layer),
      })),
      check: {
        baseline: Math.exp(plain),
        perplexity: Math.exp(plain + rise),
        rise: Math.expm1(rise),
        tokens: windows.length * task.tokens,
        attempts: index + 1,
      },
    };
  }
  throw new UsageError(
    `No config stayed within ${percent(task.maxLoss)} on unseen text: the last try gave ${percent(Math.expm1(rise))}. ` +
      "Give a longer text, raise --check_tokens, or raise --max_loss.",
  );
}
