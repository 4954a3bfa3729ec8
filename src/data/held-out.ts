import { UsageError } from "../support/errors.js";
import { permutation } from "./shuffle.js";
import { heldOut } from "./split-data.js";

export type SplitRows = Record<"train" | "val" | "test", number[]>;

/**
 * An order of the samples in which every stretch holds each stratum in proportion. The last sample of each stratum
 * goes to the end, so that training sees every class.
 */
function interleave(order: number[], strata: ArrayLike<number>): number[] {
  const sizes = new Map<number, number>();
  const ranks = order.map((sample) =>
    sizes.set(strata[sample], (sizes.get(strata[sample]) ?? 0) + 1).get(strata[sample])!,
  );
  const places = Float64Array.from(order, (sample, at) => {
    const size = sizes.get(strata[sample])!;
    return ranks[at] === size ? 1 : (ranks[at] - 0.5) / size;
  });
  return [...order.keys()].sort((a, b) => places[a] - places[b]).map((at) => order[at]);
}

/** Draws the held-out samples at random, because files are often sorted by label. Each split keeps the file's order. */
export function splitSamples(
  path: string,
  total: number,
  { valShare, testShare, splitSeed }: { valShare: number; testShare: number; splitSeed: number },
  strata?: ArrayLike<number>,
): SplitRows {
  const [val, test] = [heldOut(total, valShare), heldOut(total, testShare)];
  if (val + test >= total) {
    throw new UsageError(
      `${path} has too few samples (${total}) to hold out ${val + test}. Add more, or lower valShare and testShare.`,
    );
  }
  const sampleAt = permutation(total, splitSeed, 0);
  const shuffled = Array.from({ length: total }, (_, at) => sampleAt(at));
  const order = strata ? interleave(shuffled, strata) : shuffled;
  const take = (start: number, end?: number) => order.slice(start, end).sort((a, b) => a - b);
  return { test: take(0, test), val: take(test, test + val), train: take(test + val) };
}
