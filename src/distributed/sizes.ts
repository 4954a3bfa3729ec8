/** Arithmetic on the lengths of the ranks' parts. */

export const sum = (values: readonly number[]): number => values.reduce((total, value) => total + value, 0);

export const startOf = (sizes: readonly number[], rank: number): number => sum(sizes.slice(0, rank));

export const startsOf = (sizes: readonly number[]): number[] => sizes.map((_, rank) => startOf(sizes, rank));

/** Cuts `total` into `parts` lengths that differ by at most one. */
export function evenSizes(total: number, parts: number): number[] {
  return Array.from({ length: parts }, (_, part) => Math.floor(total / parts) + (part < total % parts ? 1 : 0));
}
