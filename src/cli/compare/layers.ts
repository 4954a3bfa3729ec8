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

export const noisiestFirst = (layers: LayerSummary[]): LayerSummary[] =>
  layers.toSorted((a, b) => lowestSnr(a.figures) - lowestSnr(b.figures));
