/** Line charts as inline SVG. */
import type { Point } from "./measure.js";
import { type Markup, markup } from "./markup.js";
import { inGroups } from "./statistics.js";

export interface Series {
  /** The CSS class that gives its colour. */
  name: string;
  points: Point[];
  /** It ends in a cross, and may leave the chart rather than flatten the other lines. */
  hasDiverged: boolean;
}

const [WIDTH, HEIGHT] = [360, 230];
const PLOT = { left: 52, right: WIDTH - 14, top: 10, bottom: HEIGHT - 36 };
const MAX_POINTS = 150;
const MAX_DOTS = 25;
/** Values that span more than this factor get a logarithmic axis. */
const LOG_RATIO = 100;
const PERCENT_IN_VIEW = 10;

/** A long curve is drawn as the means of neighbouring steps. */
export function thinned(points: Point[]): Point[] {
  return inGroups(points, MAX_POINTS).map((group) => [
    group[group.length - 1][0],
    group.reduce((sum, [, value]) => sum + value, 0) / group.length,
  ]);
}

/** Round values, `smallestGap` or more apart, from at or below `low` to at or above `high`. */
function ticksAround(low: number, high: number, smallestGap = 0): number[] {
  const wanted = Math.max((high - low || Math.abs(high) || 1) / 5, smallestGap);
  const power = 10 ** Math.floor(Math.log10(wanted));
  const gap = power * ([1, 2, 5].find((factor) => factor * power >= wanted) ?? 10);
  const first = Math.floor(low / gap);
  const count = Math.max(1, Math.ceil(high / gap) - first);
  return Array.from({ length: count + 1 }, (_, index) => Number(((first + index) * gap).toPrecision(12)));
}

/** Places a value, at most `overshoot` lengths of the axis beyond its ends. */
function axis(ticks: number[], from: number, to: number, overshoot = 0) {
  const [low, high] = [ticks[0], ticks[ticks.length - 1]];
  const shareOf = (value: number) => Math.max(-overshoot, Math.min(1 + overshoot, (value - low) / (high - low)));
  return (value: number) => Number((from + (to - from) * shareOf(value)).toFixed(1));
}

/** The values that the axis must cover: of a run that diverged, only those near the others'. */
function valuesInView(series: Series[], isPercent: boolean): number[] {
  const valuesOf = (some: Series[]) => some.flatMap(({ points }) => points.map(([, value]) => value));
  const stable = valuesOf(series.filter(({ hasDiverged }) => !hasDiverged));
  if (stable.length === 0) return valuesOf(series);
  const reach = Math.max(isPercent ? PERCENT_IN_VIEW : 0, ...stable.map((value) => 2 * Math.abs(value)));
  return valuesOf(series).filter((value) => Math.abs(value) <= reach);
}

const label = (value: number) =>
  value !== 0 && (Math.abs(value) >= 1e6 || Math.abs(value) < 1e-4) ? value.toExponential() : String(value);

export function lineChart(title: string, given: Series[], unit = ""): Markup | undefined {
  const series = given
    .map((one) => ({ ...one, points: one.points.filter(([, value]) => Number.isFinite(value)) }))
    .filter(({ points }) => points.length > 0);
  if (series.length === 0) return undefined;
  const values = valuesInView(series, unit === "%");
  const steps = series.flatMap(({ points }) => points.map(([step]) => step));
  const [low, high] = [Math.min(...values), Math.max(...values)];
  const isLog = unit === "" && low > 0 && high / low > LOG_RATIO;
  const scaled = (value: number) => (isLog ? Math.log10(Math.max(value, Number.MIN_VALUE)) : value);
  const xTicks = ticksAround(Math.min(...steps) - 1, Math.max(...steps), 1);
  const yTicks = ticksAround(scaled(low), scaled(high), isLog ? 1 : 0);
  const [x, y] = [axis(xTicks, PLOT.left, PLOT.right), axis(yTicks, PLOT.bottom, PLOT.top)];
  const unboundedY = axis(yTicks, PLOT.bottom, PLOT.top, 100);

  const lines = series.map(({ name, points, hasDiverged }) => {
    const placed = points.map(([step, value]) => [x(step), unboundedY(scaled(value))]);
    const [lastStep, lastValue] = points[points.length - 1];
    const dots = placed.length <= MAX_DOTS && placed.map(([cx, cy]) => markup`<circle cx="${cx}" cy="${cy}" r="2.5"/>`);
    const cross = hasDiverged && markup`<path d="M${x(lastStep)} ${y(scaled(lastValue))}m-5 -5l10 10m0 -10l-10 10"/>`;
    // The inner svg cuts off what leaves the plot.
    return markup`<g class="${name}"><svg height="${PLOT.bottom + 4}"><polyline points="${placed.join(" ")}"/>${dots}</svg>${cross}</g>`;
  });
  const rows = yTicks.map(
    (tick) => markup`<line x1="${PLOT.left}" x2="${PLOT.right}" y1="${y(tick)}" y2="${y(tick)}"/>
<text x="${PLOT.left - 6}" y="${y(tick) + 4}" text-anchor="end">${label(isLog ? Number(`1e${tick}`) : tick)}${unit}</text>`,
  );
  const columns = xTicks.map((tick) => markup`<text x="${x(tick)}" y="${PLOT.bottom + 16}">${label(tick)}</text>`);
  return markup`<figure><figcaption>${title}${isLog && " (log scale)"}</figcaption>
<svg viewBox="0 0 ${WIDTH} ${HEIGHT}" role="img" aria-label="${title}" text-anchor="middle">
${rows}${columns}<text x="${(PLOT.left + PLOT.right) / 2}" y="${HEIGHT - 3}">step</text>${lines}</svg></figure>`;
}
