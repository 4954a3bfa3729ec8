/**
 * A trace holds numbers where the graph needs "the batch size". So a model is traced at three sets of sizes: a number
 * that differs is fitted to the first two, and checked against the third.
 */

/** `past` counts the tokens that a language model has in its cache. */
export type Sizes = Record<"batch" | "tokens" | "past", number>;
export type Axis = keyof Sizes;

/** No term below is a multiple of another, plus a constant, over these three. */
export const TRACED_SIZES: Sizes[] = [
  { batch: 2, tokens: 2, past: 1 },
  { batch: 3, tokens: 5, past: 2 },
  { batch: 4, tokens: 3, past: 5 },
];

/** Each is a sum of products of sizes. */
const TERMS: Axis[][][] = [[["batch"]], [["tokens"]], [["batch", "tokens"]], [["past"]], [["past"], ["tokens"]]];

/** `scale × term + offset`, known only when the graph runs. */
export class Dynamic {
  constructor(
    readonly term: Axis[][],
    readonly scale = 1,
    readonly offset = 0,
  ) {}

  at(sizes: Sizes): number {
    const sum = this.term.reduce((total, axes) => total + axes.reduce((product, axis) => product * sizes[axis], 1), 0);
    return this.scale * sum + this.offset;
  }

  toString(): string {
    const names = { batch: "batch_size", tokens: "sequence_length", past: "past_sequence_length" };
    const term = this.term.map((axes) => axes.map((axis) => names[axis]).join(" * ")).join(" + ");
    return (this.scale === 1 ? term : `${this.scale} * (${term})`) + (this.offset === 0 ? "" : ` + ${this.offset}`);
  }
}

export type Size = number | Dynamic;

export const [BATCH, TOKENS, , PAST, ALL_TOKENS] = TERMS.map((term) => new Dynamic(term));

export const sizesAt = (shape: Size[], sizes: Sizes): number[] =>
  shape.map((size) => (size instanceof Dynamic ? size.at(sizes) : size));

/** The size that has these values in the traces, if there is one. */
export function fitSize(values: number[]): Size | undefined {
  if (values.every((value) => Object.is(value, values[0]))) return values[0];
  const candidates = TERMS.map((term) => {
    const [first, second] = TRACED_SIZES.map((sizes) => new Dynamic(term).at(sizes));
    const scale = (values[1] - values[0]) / (second - first);
    return new Dynamic(term, scale, values[0] - scale * first);
  });
  return candidates.find(
    (size) =>
      [size.scale, size.offset].every(Number.isInteger) &&
      TRACED_SIZES.every((sizes, i) => size.at(sizes) === values[i]),
  );
}
