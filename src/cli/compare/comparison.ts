/** What the runs add up to. The terminal, `--json` and the page all show this. */
import { formatBytes, formatMetric, formatRate } from "../../../callbacks/format.js";
import { listNames } from "../../nn/names.js";
import { EIGHT_BIT_FORMATS } from "../../precision/index.js";
import type { Recipe } from "../recipe/recipe.js";
import { hottestCell, type LayerSummary, LIMITS, PAST_LIMIT, worstFirst } from "./layers.js";
import type { Point } from "./measure.js";
import type { ComparedRun } from "./runs.js";
import { exclusionSnippet } from "./variants.js";

export interface Comparison {
  title: string;
  seed: number;
  runs: ComparedRun[];
  /** The first run that finished. */
  baseline?: ComparedRun;
  /** The run whose layers are shown: the one in FP8, or else the one in int8. */
  eightBit?: ComparedRun;
  /** "FP8" or "int8". */
  format?: string;
  /** The layers that break a limit, worst first. */
  suspects: LayerSummary[];
  /** Excludes the suspects, or if there are none, the worst layer. */
  snippet?: string;
}

export function compareRuns(
  title: string,
  recipe: Recipe & { seedEverything: number },
  runs: ComparedRun[],
): Comparison {
  const eightBit =
    runs.find(({ precision }) => precision === "fp8") ?? runs.find(({ precision }) => precision in EIGHT_BIT_FORMATS);
  const format = eightBit && EIGHT_BIT_FORMATS[eightBit.precision];
  const ranked = worstFirst(eightBit?.layers ?? []);
  const suspects = ranked.filter(({ problems }) => problems.length > 0);
  const names = (suspects.length > 0 ? suspects : ranked.slice(0, 1)).map(({ name }) => name);
  const snippet = eightBit && names.length > 0 ? exclusionSnippet(recipe, eightBit.precision, names) : undefined;
  const baseline = runs.find(({ status }) => status === "finished");
  return { title, seed: recipe.seedEverything, runs, baseline, eightBit, format, suspects, snippet };
}

/** A run that diverged has no final loss: its last finite one would look like a result. */
const finalOf = ({ status }: ComparedRun, losses: Point[]) =>
  status === "diverged" ? NaN : (losses.at(-1)?.[1] ?? NaN);

/** Of the validation loss, or without one, of the last training loss. Only runs of equal length have a gap. */
function lossGap(run: ComparedRun, baseline: ComparedRun | undefined): number {
  if (!baseline || run.status !== "finished" || run.steps !== baseline.steps) return NaN;
  const curve = baseline.valLosses.length > 0 ? "valLosses" : "trainLosses";
  const reference = finalOf(baseline, baseline[curve]);
  return (finalOf(run, run[curve]) - reference) / Math.abs(reference);
}

export function resultsOf({ runs, baseline }: Comparison) {
  return runs.map((run) => ({
    precision: run.precision,
    status: run.status,
    message: run.message,
    global_step: run.steps,
    train_loss: finalOf(run, run.trainLosses),
    val_loss: finalOf(run, run.valLosses),
    loss_gap: lossGap(run, baseline),
    step_ms: run.stepMilliseconds,
    samples_per_sec: run.samplesPerSecond,
    tokens_per_sec: run.tokensPerSecond,
    peak_memory_bytes: run.peakBytes,
  }));
}

export const formatGap = (gap: number): string => `${gap > 0 ? "+" : ""}${(100 * gap).toFixed(2)}%`;

/** The header, then a row for each run. */
export function tableOf(comparison: Comparison): string[][] {
  const results = resultsOf(comparison);
  const unit = results.some((result) => result.tokens_per_sec > 0) ? "tokens" : "samples";
  const show = (value: number, format: (value: number) => string) => (Number.isFinite(value) ? format(value) : "-");
  const rows = results.map((result) => [
    result.precision,
    String(result.global_step),
    show(result.train_loss, formatMetric),
    show(result.val_loss, formatMetric),
    result.status !== "finished"
      ? result.status
      : result.precision === comparison.baseline?.precision
        ? "baseline"
        : show(result.loss_gap, formatGap),
    show(result.step_ms, (milliseconds) => milliseconds.toFixed(milliseconds < 100 ? 1 : 0)),
    show(result[`${unit}_per_sec`], formatRate),
    show(result.peak_memory_bytes, formatBytes),
  ]);
  return [["precision", "steps", "train loss", "val loss", "gap", "ms/step", `${unit}/s`, "peak memory"], ...rows];
}

export const noticesOf = ({ runs }: Comparison): string[] =>
  runs.flatMap(({ precision, status, message }) => (message ? [`${precision} ${status}. ${message}`] : []));

const LISTED_DIPS = 3;

/** What the heat map shows of the layers that break no limit. */
function describeOthers(layers: LayerSummary[], hasSuspects: boolean): string {
  const ranked = worstFirst(layers).map((layer) => ({ name: layer.name, ...hottestCell(layer) }));
  const dips = ranked.filter(({ heat }) => heat >= PAST_LIMIT).map(({ name, words }) => `${name} ${words}`);
  if (dips.length > 0) return ` Under ${LIMITS.snr} dB only for a while: ${listNames(dips, LISTED_DIPS)}.`;
  if (hasSuspects) return "";
  const [{ name, heat, words }] = ranked;
  return heat > 0
    ? ` Nearest to a limit is ${name}, which ${words}.`
    : ` None is near one: the lowest, ${name}, ${words}.`;
}

/** One or two sentences on the 8-bit layers, or nothing if no run had any. */
export function verdictOf({ eightBit, format, suspects }: Comparison): string | undefined {
  if (!eightBit) return undefined;
  const { length } = eightBit.layers;
  if (length === 0) {
    const hasSample = eightBit.status === "finished" && eightBit.steps > 1 && eightBit.skipped.length > 0;
    return hasSample ? `No layer ran in ${format}.` : `The ${format} run has no sample of an ${format} layer.`;
  }
  const others = eightBit.layers.filter((layer) => !suspects.includes(layer));
  if (suspects.length === 0) {
    const count = length === 1 ? `The one ${format} layer is` : `All ${length} ${format} layers are`;
    const hasDips = others.some((layer) => hottestCell(layer).heat >= PAST_LIMIT);
    return `${count} within the limits${hasDips ? " for most of the run" : ""}.${describeOthers(others, false)}`;
  }
  const advice = length > 2 && suspects.length > length / 2 ? ` With so many, try another ${format} recipe first.` : "";
  return `${suspects.length} of ${length} ${format} layers ${suspects.length === 1 ? "is" : "are"} worth keeping in bf16.${advice}${describeOthers(others, true)}`;
}
