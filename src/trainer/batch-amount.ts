import { z } from "zod";
import { UsageError } from "../support/errors.js";

const EXPECTED = 'expected a whole number of batches, or a share such as "25%" or 0.25';

/** JavaScript cannot tell 1 from 1.0, so a whole number is always a count, and all batches are "100%". */
export const batchAmountSchema = z.union(
  [
    z.int().min(0, EXPECTED),
    z.number().gt(0, EXPECTED).lt(1, EXPECTED),
    z.string().regex(/^(100(\.0+)?|\d{1,2}(\.\d+)?) ?%$/, EXPECTED),
  ],
  { error: EXPECTED },
);

export type BatchAmount = z.output<typeof batchAmountSchema>;

/** The number of batches that an option stands for. Undefined means all of them, in data of unknown length. */
export function countBatches(option: string, amount: BatchAmount, length: number | undefined): number | undefined {
  if (typeof amount === "number" && Number.isInteger(amount)) return amount;
  const share = typeof amount === "number" ? amount : Number.parseFloat(amount) / 100;
  if (share === 0) return 0;
  if (share === 1) return length;
  if (length === undefined) {
    throw new UsageError(
      `${option} is ${amount}, but the data does not know its length. Give a number of batches instead.`,
    );
  }
  const batches = Math.floor(share * length * (1 + 1e-12)); // 0.29 * 100 falls just short of 29.
  if (batches > 0) return batches;
  throw new UsageError(
    `${option} is ${amount} of ${length} batches, which is less than one. Raise it, or write 1 for one batch.`,
  );
}
