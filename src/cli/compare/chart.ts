/** Line charts as inline SVG. */
import type { Point } from "./measure.js";
import { type Markup, markup } from "./markup.js";
import { inGroups } from "./statistics.js";

export interface Series {
  /** Which colour it has, below `MAX_SERIES`. */
  style: number;
  points: Point[];
  /** It ends in a cross, and may leave the chart rather than flatten the other lines. */
  hasDiverged: boolean;
}

const [WIDTH, HEIGHT] = [360, 230];
const PLOT = { left: 52, right: WIDTH - 14, top: 10, bottom: HEIGHT - 36 };
export const MAX_SERIES = 8;
const STRIPE_WIDTH = 6;
const DOT = { radius: 2.5, ring: 1.5 };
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

export const legendKey = (style: number, name: string): Markup => markup`<span class="key run${style}"></span>${name}`;

/**
 * The parts of a line that lie in every `count`th vertical stripe, as path data. Each line is drawn on top in its own
 * stripes, so where lines coincide their colours take turns, and none is hidden.
 */
function ownStripes(line: number[][], turn: number, count: number): string {
  return line
    .slice(1)
    .flatMap(([x1, y1], index) => {
      const [x0, y0] = line[index];
      const at = (x: number) => `${x} ${(y0 + ((y1 - y0) * (x - x0)) / (x1 - x0)).toFixed(1)}`;
      const pieces: string[] = [];
      for (let stripe = Math.floor(x0 / STRIPE_WIDTH); stripe * STRIPE_WIDTH < x1 && x0 < x1; stripe++) {
        const [from, to] = [Math.max(x0, stripe * STRIPE_WIDTH), Math.min(x1, (stripe + 1) * STRIPE_WIDTH)];
        if (stripe % count === turn) pieces.push(`M${at(from)}L${at(to)}`);
      }
      return pieces;
    })
    .join("");
}

/** A dot that later ones would cover is larger, and shows as a ring around them. */
function dots(line: number[][], later: number[][][]): Markup[] {
  return line.map(([cx, cy]) => {
    const covering = later.filter((other) => other.some(([x, y]) => Math.hypot(x - cx, y - cy) < DOT.radius));
    return markup`<circle cx="${cx}" cy="${cy}" r="${DOT.radius + DOT.ring * covering.length}"/>`;
  });
}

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

  const placed = series.map(({ points }) => points.map(([step, value]) => [x(step), unboundedY(scaled(value))]));
  const dotted = placed.map((line) => (line.length <= MAX_DOTS ? line : []));
  const layer = (draw: (index: number) => Markup | Markup[]) =>
    series.map(({ style }, index) => markup`<g class="run${style}">${draw(index)}</g>`);
  const crosses = series.map(({ style, points, hasDiverged }) => {
    const [step, value] = points[points.length - 1];
    return (
      hasDiverged &&
      markup`<path class="cross run${style}" d="M${x(step)} ${y(scaled(value))}m-5 -5l10 10m0 -10l-10 10"/>`
    );
  });
  // The inner svg cuts off what leaves the plot.
  const lines = markup`<svg height="${PLOT.bottom + 8}">${[
    layer((index) => markup`<polyline points="${placed[index].join(" ")}"/>`),
    series.length > 1 && layer((index) => markup`<path d="${ownStripes(placed[index], index, series.length)}"/>`),
    layer((index) => dots(dotted[index], dotted.slice(index + 1))),
  ]}</svg>${crosses}`;
  const rows = yTicks.map(
    (tick) => markup`<line x1="${PLOT.left}" x2="${PLOT.right}" y1="${y(tick)}" y2="${y(tick)}"/>
<text x="${PLOT.left - 6}" y="${y(tick) + 4}" text-anchor="end">${label(isLog ? Number(`1e${tick}`) : tick)}${unit}</text>`,
  );
  const columns = xTicks.map((tick) => markup`<text x="${x(tick)}" y="${PLOT.bottom + 16}">${label(tick)}</text>`);
  return markup`<figure><figcaption>${title}${isLog && " (log scale)"}</figcaption>
<svg viewBox="0 0 ${WIDTH} ${HEIGHT}" role="img" aria-label="${title}" text-anchor="middle">
${rows}${columns}<text x="${(PLOT.left + PLOT.right) / 2}" y="${HEIGHT - 3}">step</text>${lines}</svg></figure>`;
}
