/**
 * Resizing that gives the bytes of Pillow, on which pretrained models were trained and scored. sharp's filters differ
 * by enough to move a model's scores, most of all where it enlarges.
 */
import type { Filter } from "./settings.js";

/** Red, green and blue bytes, row by row. */
export interface Pixels {
  bytes: Uint8Array | Uint8ClampedArray;
  height: number;
  width: number;
}

/** Along one axis: `length` source pixels from `start` are scaled to `size`, of which `count` from `offset` are kept. */
export interface Span {
  start: number;
  length: number;
  size: number;
  offset: number;
  count: number;
}

const FRACTION_BITS = 22;
const HALF = 1 << (FRACTION_BITS - 1);

const sinc = (x: number) => (x === 0 ? 1 : Math.sin(Math.PI * x) / (Math.PI * x));

function cubic(signed: number): number {
  const x = Math.abs(signed);
  return x < 1 ? (1.5 * x - 2.5) * x * x + 1 : x < 2 ? -0.5 * (((x - 5) * x + 8) * x - 4) : 0;
}

const KERNELS: Record<Exclude<Filter, "nearest">, { radius: number; at(x: number): number }> = {
  box: { radius: 0.5, at: (x) => Number(x > -0.5 && x <= 0.5) },
  bilinear: { radius: 1, at: (x) => Math.max(0, 1 - Math.abs(x)) },
  hamming: { radius: 1, at: (x) => (Math.abs(x) < 1 ? sinc(x) * (0.54 + 0.46 * Math.cos(Math.PI * x)) : 0) },
  bicubic: { radius: 2, at: cubic },
  lanczos: { radius: 3, at: (x) => (Math.abs(x) < 3 ? sinc(x) * sinc(x / 3) : 0) },
};

/** For each output pixel, its first source pixel and the fixed-point weights from there on. */
function tapsOf(
  { start, length, size, offset, count }: Span,
  filter: Filter,
): { first: number; weights: Int32Array }[] {
  const step = length / size;
  // Shrinking widens the kernel, so that every source pixel counts.
  const stretch = Math.max(step, 1);
  return Array.from({ length: count }, (_, index) => {
    const centre = (offset + index + 0.5) * step;
    if (filter === "nearest") return { first: start + Math.floor(centre), weights: Int32Array.of(2 * HALF) };
    const { radius, at } = KERNELS[filter];
    const first = Math.max(0, Math.trunc(centre - radius * stretch + 0.5));
    const end = Math.min(length, Math.trunc(centre + radius * stretch + 0.5));
    const raw = Array.from({ length: end - first }, (_, tap) => at((first + tap + 0.5 - centre) / stretch));
    const total = raw.reduce((sum, weight) => sum + weight, 0);
    const weights = Int32Array.from(raw, (weight) => (weight / total) * 2 * HALF + (weight < 0 ? -0.5 : 0.5));
    return { first: start + first, weights };
  });
}

/** Columns first and then rows, rounding to bytes in between. Only the kept part is computed. */
export function resize({ bytes, width }: Pixels, rows: Span, columns: Span, filter: Filter): Pixels {
  const [rowTaps, columnTaps] = [tapsOf(rows, filter), tapsOf(columns, filter)];
  const top = rowTaps[0].first;
  const bottom = Math.max(...rowTaps.map(({ first, weights }) => first + weights.length));
  const line = 3 * columns.count;
  const narrowed = new Uint8ClampedArray((bottom - top) * line);
  for (let y = top, to = 0; y < bottom; y++) {
    for (let x = 0; x < columnTaps.length; x++) {
      const { first, weights } = columnTaps[x];
      let red = HALF;
      let green = HALF;
      let blue = HALF;
      for (let tap = 0, from = 3 * (y * width + first); tap < weights.length; tap++, from += 3) {
        red += bytes[from] * weights[tap];
        green += bytes[from + 1] * weights[tap];
        blue += bytes[from + 2] * weights[tap];
      }
      narrowed[to++] = red >> FRACTION_BITS;
      narrowed[to++] = green >> FRACTION_BITS;
      narrowed[to++] = blue >> FRACTION_BITS;
    }
  }
  const resized = new Uint8ClampedArray(rows.count * line);
  const sums = new Int32Array(line);
  rowTaps.forEach(({ first, weights }, y) => {
    sums.fill(HALF);
    for (let tap = 0; tap < weights.length; tap++) {
      const from = (first - top + tap) * line;
      const weight = weights[tap];
      for (let at = 0; at < line; at++) sums[at] += narrowed[from + at] * weight;
    }
    for (let at = 0; at < line; at++) resized[y * line + at] = sums[at] >> FRACTION_BITS;
  });
  return { bytes: resized, height: rows.count, width: columns.count };
}
