/** Sums up the monitor's samples for each layer, and says which layers FP8 harms. */
import type { Fp8Sample } from "../../../callbacks/precision-monitor.js";
import { inGroups, quantile } from "./statistics.js";

/** At 20 dB the error is a tenth of the signal. Rounding alone gives about 31 dB in E4M3 and 25 dB in E5M2. */
export const LIMITS = { snr: 20, saturated: 0.01, flushed: 0.1 };
export const TENSORS = { input: "input", weight: "weight", grad_output: "gradient", output: "output" };
const MAX_PERIODS = 20;

export interface LayerSummary {
  name: string;
  /** For each figure, such as `input_snr`, the value that the worst quarter of the samples reach. */
  figures: Record<string, number>;
  /** The lowest SNR of any tensor in each period of the run. */
  history: { lastStep: number; snr: number }[];
  /** The limits that it breaks, in words. */
  problems: string[];
}

export const formatShare = (share: number): string =>
  share > 0 && share < 0.001 ? "<0.1%" : `${Number((100 * share).toFixed(1))}%`;

/** A tensor that holds NaN has no signal left. */
const orWorst = (snr: number) => (Number.isNaN(snr) ? -150 : snr);

export const lowestSnr = (figures: Record<string, number>): number =>
  Math.min(...Object.keys(TENSORS).map((tensor) => orWorst(figures[`${tensor}_snr`] ?? Infinity)));

function summarizeFigures(samples: Record<string, number>[]): Record<string, number> {
  const names = new Set(samples.flatMap(Object.keys).filter((name) => /_(snr|saturated|flushed)$/.test(name)));
  const summaryOf = (name: string) => {
    const values = samples.flatMap((figures) => figures[name] ?? []);
    return name.endsWith("_snr") ? quantile(values.map(orWorst), 0.25) : quantile(values, 0.75);
  };
  return Object.fromEntries([...names].map((name) => [name, summaryOf(name)]));
}

function problemsIn(figures: Record<string, number>): string[] {
  return Object.entries(TENSORS).flatMap(([tensor, noun]) => {
    const [snr, saturated, flushed] = ["snr", "saturated", "flushed"].map((name) => figures[`${tensor}_${name}`]);
    return [
      snr < LIMITS.snr && `${noun} SNR is ${snr.toFixed(1)} dB`,
      // Only as a cause: values that clip by a hair do no harm, and the SNR shows it.
      snr < LIMITS.snr && saturated > LIMITS.saturated && `${formatShare(saturated)} of the ${noun} saturates`,
      flushed > LIMITS.flushed && `${formatShare(flushed)} of the ${noun} flushes to zero`,
    ].filter((problem) => problem !== false);
  });
}

/** In the order in which the layers run. */
export function summarizeLayers(samples: Fp8Sample[]): LayerSummary[] {
  const names = new Set(samples.flatMap(({ layers }) => [...layers.keys()]));
  const periods = inGroups(samples, MAX_PERIODS);
  return [...names].map((name) => {
    const figuresIn = (some: Fp8Sample[]) =>
      some.map(({ layers }) => layers.get(name)).filter((own) => own !== undefined);
    const figures = summarizeFigures(figuresIn(samples));
    const history = periods.map((period) => ({
      lastStep: period[period.length - 1].step,
      snr: Math.min(...figuresIn(period).map(lowestSnr)),
    }));
    return { name, figures, history, problems: problemsIn(figures) };
  });
}

/** The edges between the heat map's five colours. The third edge is the limit. */
export const SNR_EDGES = [24, 22, LIMITS.snr, 12];
export const PAST_LIMIT = 3;
const shareEdges = (limit: number) => [limit / 10, limit / 2, limit, limit * 4];

export const snrHeat = (snr: number): number => SNR_EDGES.filter((edge) => snr < edge).length;

/** A share is past its limit only in a layer that has a problem. */
export function sharesOf({ figures, problems }: LayerSummary, figure: "saturated" | "flushed") {
  const shares = Object.entries(TENSORS).flatMap(([tensor, noun]) => {
    const share = figures[`${tensor}_${figure}`];
    return share === undefined ? [] : [{ noun, share }];
  });
  const worst = Math.max(...shares.map(({ share }) => share));
  const passed = shareEdges(LIMITS[figure]).filter((edge) => worst > edge).length;
  return { shares, worst, heat: problems.length > 0 ? passed : Math.min(passed, PAST_LIMIT - 1) };
}

/** The hottest cell in a layer's row of the heat map, in words. The verdict goes by it, so the two agree. */
export function hottestCell(layer: LayerSummary): { heat: number; snr: number; words: string } {
  const usual = lowestSnr(layer.figures);
  const dip = layer.history.reduce((low, period) => (period.snr < low.snr ? period : low), layer.history[0]);
  const cells = [
    { heat: snrHeat(usual), snr: usual, words: `is at ${usual.toFixed(1)} dB` },
    { heat: snrHeat(dip.snr), snr: dip.snr, words: `falls to ${dip.snr.toFixed(1)} dB at step ${dip.lastStep}` },
    ...(["flushed", "saturated"] as const).map((figure) => {
      const { heat, worst } = sharesOf(layer, figure);
      return { heat, snr: usual, words: `has ${formatShare(worst)} of a tensor ${figure}` };
    }),
  ];
  return cells.reduce((hottest, cell) => (cell.heat > hottest.heat ? cell : hottest));
}

export function worstFirst(layers: LayerSummary[]): LayerSummary[] {
  const ranked = layers.map((layer) => ({ layer, ...hottestCell(layer) }));
  return ranked.sort((a, b) => b.heat - a.heat || a.snr - b.snr).map(({ layer }) => layer);
}
