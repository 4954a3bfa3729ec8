/** The page of `trencadis report`. */
import { formatMetric } from "../../../callbacks/format.js";
import { listNames } from "../../nn/names.js";
import { legendKey, lineChart, MAX_SERIES, thinned } from "../compare/chart.js";
import { type Markup, markup } from "../compare/markup.js";
import { htmlPage } from "../compare/style.js";
import { classifierParts, percent } from "./classifier.js";
import { differingSettings, type RecordedRun } from "./read-runs.js";

const MAX_CHARTS = 18;
const MAX_OPEN_CLASSIFIERS = 2;
const SPLIT_NAMES = { val: "validation", test: "test" };
/** The monitors log hundreds of these. */
const IS_DETAIL = /^(fp8|device|process)\//;
const IS_RESULT = /^(train|val|test)_|^perplexity$/;

const lastOf = (run: RecordedRun, metric: string) => run.curves.get(metric)?.at(-1)?.[1];

/** Losses first, then the other results, then the rest, each in the order of training, validation and test. */
export function metricsOf(runs: RecordedRun[]): string[] {
  const names = [...new Set(runs.flatMap(({ curves }) => [...curves.keys()]))].filter((name) => !IS_DETAIL.test(name));
  const rank = (name: string) =>
    (/_loss/.test(name) ? 0 : IS_RESULT.test(name) ? 10 : 20) +
    Number(name.startsWith("val")) +
    2 * Number(name.startsWith("test"));
  return names.sort((a, b) => rank(a) - rank(b));
}

function byRun(
  runs: RecordedRun[],
  drawn: RecordedRun[],
  rows: [string, (string | undefined)[]][],
  kind: string,
): Markup {
  const heading = (run: RecordedRun) => (drawn.includes(run) ? legendKey(drawn.indexOf(run), run.name) : run.name);
  const row = ([name, cells]: (typeof rows)[number]) =>
    markup`<tr><th scope="row">${name}</th>${cells.map((cell) => markup`<td>${cell ?? "-"}</td>`)}</tr>\n`;
  return markup`<div class="scroll" tabindex="0"><table class="results ${kind}">
<thead><tr><td></td>${runs.map((run) => markup`<th>${heading(run)}</th>`)}</tr></thead><tbody>${rows.map(row)}</tbody></table></div>`;
}

function resultsSection(runs: RecordedRun[], drawn: RecordedRun[]): Markup {
  const metrics = metricsOf(runs);
  const results = metrics.some((name) => IS_RESULT.test(name))
    ? metrics.filter((name) => IS_RESULT.test(name))
    : metrics;
  const show = (value?: number) => (value === undefined ? undefined : formatMetric(value));
  const rows = results.map((name): [string, (string | undefined)[]] => [
    name,
    runs.map((run) => show(lastOf(run, name))),
  ]);
  return markup`${byRun(runs, drawn, [["steps", runs.map(({ steps }) => String(steps))], ...rows], "by-run")}
<p class="note">Each figure is the last that the run logged.</p>`;
}

function curveSection(runs: RecordedRun[], drawn: RecordedRun[]): Markup | false {
  const metrics = metricsOf(drawn).filter((name) => drawn.some(({ curves }) => (curves.get(name)?.length ?? 0) > 1));
  const charts = metrics.slice(0, MAX_CHARTS).map((name) => {
    const series = drawn.map(({ curves }, style) => {
      const points = curves.get(name) ?? [];
      const finite = points.filter(([, value]) => Number.isFinite(value));
      return { style, points: thinned(finite), hasDiverged: points.length > 0 && finite.at(-1) !== points.at(-1) };
    });
    return lineChart(name, series);
  });
  const leftOut = [
    runs.length > drawn.length && `Only the last ${drawn.length} runs are drawn. Name the ones that you want to see.`,
    metrics.length > MAX_CHARTS && `Not drawn: ${listNames(metrics.slice(MAX_CHARTS))}.`,
    "A long curve shows the means of neighbouring steps.",
  ];
  return (
    charts.length > 0 &&
    markup`<h2>Curves</h2><p class="legend">${drawn.map(({ name }, style) => markup`<span>${legendKey(style, name)}</span>`)}</p>
<div class="charts">${charts}</div><p class="note">${leftOut.filter(Boolean).join(" ")}</p>`
  );
}

function settingsSection(runs: RecordedRun[], drawn: RecordedRun[]): Markup | false {
  const [known, differing] = [runs.filter(({ settings }) => settings.size > 0), differingSettings(runs)];
  if (known.length === 0) return false;
  const shared = [...known[0].settings].filter(([key]) => !differing.some(([other]) => other === key));
  const unknown = runs.flatMap((run) => (known.includes(run) ? [] : [run.name]));
  return markup`<h2>${known.length > 1 ? "Settings that differ" : "Settings"}</h2>
${known.length > 1 && (differing.length > 0 ? byRun(runs, drawn, differing, "by-run settings") : markup`<p>None.</p>`)}
${unknown.length > 0 && markup`<p class="note">There is no recipe for ${listNames(unknown)}.</p>`}
<details><summary>${known.length > 1 ? "The settings that they share" : `The recipe of ${known[0].name}`}</summary>
<pre>${shared.map(([key, value]) => `${key}: ${value}`).join("\n")}</pre></details>`;
}

function classifierSection(runs: RecordedRun[]): Markup | false {
  const scored = runs.flatMap(({ name, scores }) =>
    (["val", "test"] as const).flatMap((split) => (scores[split] ? [{ name, split, scores: scores[split] }] : [])),
  );
  const parts = scored.map(({ name, split, scores }, index) => {
    const isOpen = scored.length <= MAX_OPEN_CLASSIFIERS || index === scored.length - 1;
    return markup`<details class="classifier"${isOpen && " open"}><summary><strong>${name}, ${SPLIT_NAMES[split]} data:</strong>
accuracy ${percent(scores.accuracy)}, macro F1 ${percent(scores.f1)}</summary>${classifierParts(scores)}</details>\n`;
  });
  return parts.length > 0 && markup`<h2>Classes</h2>${parts}`;
}

export function renderReport(runs: RecordedRun[]): string {
  const drawn = runs
    .filter(({ curves }) => [...curves.values()].some((points) => points.length > 1))
    .slice(-MAX_SERIES);
  return htmlPage(
    runs.length === 1 ? `Report on ${runs[0].name}` : `Report on ${runs.length} runs`,
    markup`${resultsSection(runs, drawn)}
${curveSection(runs, drawn)}
${settingsSection(runs, drawn)}
${classifierSection(runs)}`,
  );
}
