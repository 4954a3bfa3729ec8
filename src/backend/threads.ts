import { availableParallelism } from "node:os";
import { UsageError } from "../support/errors.js";
import { cpuQuota } from "./limits.js";

const MAX_THREADS = 1024;

/** Rounded down under a quota: a thread more than it allows would get all of them paused. */
export function threadCount(): number {
  const wanted = process.env.TRENCADIS_NUM_THREADS?.trim();
  if (!wanted) return Math.max(1, Math.min(availableParallelism(), Math.floor(cpuQuota()), MAX_THREADS));
  if (/^\d+$/.test(wanted) && Number(wanted) >= 1 && Number(wanted) <= MAX_THREADS) return Number(wanted);
  throw new UsageError(
    `TRENCADIS_NUM_THREADS is "${wanted}". Give a whole number from 1 to ${MAX_THREADS}, or unset it.`,
  );
}
