/** The page of `trencadis compare`. */
import { listNames } from "../../nn/names.js";
import { conversionOptions } from "../../precision/fp8/conversion.js";
import { inRecipeWords } from "../recipe/issues.js";
import { legendKey, lineChart, type Series, thinned } from "./chart.js";
import { type Comparison, noticesOf, tableOf, verdictOf } from "./comparison.js";
import { heatMap } from "./heat-map.js";
import { type Markup, markup } from "./markup.js";
import type { Point } from "./measure.js";
import type { ComparedRun } from "./runs.js";
import { htmlPage } from "./style.js";

const LISTED_SUSPECTS = 8;

function resultsTable(comparison: Comparison): Markup {
  // With a column for each run, it fits a phone.
  const [header, ...runs] = tableOf(comparison);
  const cellsAt = (index: number) => runs.map((run) => markup`<td>${run[index]}</td>`);
  const body = header.map(
    (name, index) => index > 0 && markup`<tr><th scope="row">${name}</th>${cellsAt(index)}</tr>\n`,
  );
  return markup`<div class="scroll" tabindex="0"><table class="results">
<thead><tr><td></td>${runs.map(([precision], style) => markup`<th>${legendKey(style, precision)}</th>`)}</tr></thead><tbody>${body}</tbody></table></div>
${noticesOf(comparison).map((notice) => markup`<p class="notice">${notice}</p>`)}
<p class="note">The gap is in the validation loss, or without one, in the last training loss. Speed is the median training step,
and memory is the most that tensors held in one. Both are this CPU's, which emulates FP8: they do not predict a Gaudi card's.</p>`;
}

/** In percent, over the steps that both runs made. */
function gapCurve(run: ComparedRun, baseline: ComparedRun): Point[] {
  const shared = Math.min(run.trainLosses.length, baseline.trainLosses.length);
  const [own, reference] = [run, baseline].map(({ trainLosses }) => thinned(trainLosses.slice(0, shared)));
  return own.map(([step, loss], index) => [step, (100 * (loss - reference[index][1])) / Math.abs(reference[index][1])]);
}

function lossSection({ runs, baseline }: Comparison): Markup | false {
  const seriesOf = (some: ComparedRun[], points: (run: ComparedRun) => Point[]): Series[] =>
    some.map((run) => ({ style: runs.indexOf(run), points: points(run), hasDiverged: run.status === "diverged" }));
  const others = runs.filter((run) => run !== baseline);
  const training = seriesOf(runs, (run) => thinned(run.trainLosses));
  const gaps = baseline ? seriesOf(others, (run) => gapCurve(run, baseline)) : [];
  const validation = seriesOf(runs, (run) => thinned(run.valLosses));
  const charts = [
    lineChart("Training loss", training),
    lineChart(`Training loss against ${baseline?.precision}`, gaps, "%"),
    lineChart("Validation loss", validation),
  ];
  const cross = runs.some(({ status }) => status === "diverged") && markup`<span>✕ last point before diverging</span>`;
  return (
    charts.some(Boolean) &&
    markup`<h2>Loss</h2><p class="legend">${runs.map(({ precision }, style) => markup`<span>${legendKey(style, precision)}</span>`)}${cross}</p>
<div class="charts">${charts}</div>`
  );
}

function suspectList({ suspects }: Comparison): Markup | false {
  const items = suspects
    .slice(0, LISTED_SUSPECTS)
    .map(({ name, problems }) => markup`<li><code>${name}</code>: ${problems.join("; ")}</li>`);
  if (suspects.length > items.length)
    items.push(markup`<li>and ${suspects.length - items.length} more, marked below</li>`);
  return items.length > 0 && markup`<ul>${items}</ul>`;
}

function exclusionSection({ suspects, snippet, format }: Comparison): Markup | false {
  if (snippet === undefined) return false;
  const purpose =
    suspects.length > 0
      ? "To keep what is marked in bf16"
      : "If the gap is too wide all the same, try that layer in bf16";
  const inRecipe = markup`<p>${purpose}: save this as <code>exclude.yaml</code>, and give it after your recipe to
<code>fit</code> or <code>compare</code>.</p><pre>${snippet}</pre>`;
  return markup`<h2>Keeping layers out of ${format}</h2>${inRecipe}`;
}

function layerSection(comparison: Comparison): Markup | undefined {
  if (!comparison.eightBit) return undefined;
  const { layers, skipped } = comparison.eightBit;
  const leftOut = skipped.map(
    ({ name, reason }) => `${name} (${inRecipeWords(reason, Object.keys(conversionOptions))})`,
  );
  return markup`<h2>${comparison.format} layers</h2><p><strong>${verdictOf(comparison)}</strong></p>${suspectList(comparison)}
${layers.length > 0 && heatMap(layers)}
${leftOut.length > 0 && markup`<p class="note">Already in bf16: ${listNames(leftOut, 20)}.</p>`}
${exclusionSection(comparison)}`;
}

export function renderPage(comparison: Comparison): string {
  const { title, seed, runs } = comparison;
  const device = runs.find((run) => run.device)?.device;
  return htmlPage(
    `Precisions compared: ${title}`,
    markup`<p class="note">Seed ${seed} in every run.${device && ` Accelerator: ${device}.`}</p>
${resultsTable(comparison)}
${lossSection(comparison)}
${layerSection(comparison)}`,
  );
}
