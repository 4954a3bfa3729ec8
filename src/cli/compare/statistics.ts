/** The value that `share` of the others lie below, interpolated. NaN if there are none. */
export function quantile(values: number[], share: number): number {
  const sorted = Float64Array.from(values).sort();
  const position = share * (sorted.length - 1);
  const [below, above] = [sorted[Math.floor(position)], sorted[Math.ceil(position)]];
  return below + (above - below) * (position % 1);
}

export const median = (values: number[]): number => quantile(values, 0.5);

/** Splits items, in order, into at most `limit` groups. Only the last may be smaller than the others. */
export function inGroups<Item>(items: Item[], limit: number): Item[][] {
  const size = Math.ceil(items.length / limit);
  return Array.from({ length: Math.ceil(items.length / (size || 1)) }, (_, index) =>
    items.slice(index * size, (index + 1) * size),
  );
}
