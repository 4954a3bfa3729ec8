/** However memory runs out, in the addon or in JavaScript, the user gets one kind of error. */
import * as tf from "@tensorflow/tfjs";
import { UsageError } from "../support/errors.js";
import { wrapAddWeight } from "./layers-internals.js";
import { memoryAllowance } from "./limits.js";

/** Its name stays "UsageError", so the command line prints it without a stack trace. */
export class OutOfMemoryError extends UsageError {}

export function formatBytes(bytes: number): string {
  return bytes < 2 ** 30 ? `${(bytes / 2 ** 20).toFixed(1)} MiB` : `${(bytes / 2 ** 30).toFixed(1)} GiB`;
}

const ADDON_FAILURE = /^Native \w+: out of memory/;
/** A length that is not a whole number is another mistake. */
const JAVASCRIPT_FAILURE =
  /^(Array buffer allocation failed|Failed to allocate memory|Invalid typed array length: \d+$)/;

function bytesInTensors(): number {
  const { addon } = tf.backend() as { addon?: { memoryCounters(): number[] } };
  return addon?.memoryCounters()[0] ?? tf.memory().numBytes;
}

/** What could not be made. */
interface Request {
  shape: number[];
  bytes: number;
  isWeight?: boolean;
}

/** An `OutOfMemoryError` if `error` is a failed allocation, and otherwise `error` itself. */
export function explainOutOfMemory(error: unknown, request?: Request): unknown {
  if (!(error instanceof Error)) return error;
  if (!(error.name === "RangeError" ? JAVASCRIPT_FAILURE : ADDON_FAILURE).test(error.message)) return error;
  const { bytes, source } = memoryAllowance();
  const wanted = request
    ? `A ${request.isWeight ? "weight" : "tensor"} of shape [${request.shape}] needs ${formatBytes(request.bytes)}`
    : "An array or a kernel's workspace did not fit";
  const fix = request?.isWeight
    ? "Lower the model's sizes."
    : "Lower the batch size (accumulateGradBatches makes up for it), the sequence length or the model's sizes, " +
      "or use bf16-mixed or activation checkpointing.";
  return new OutOfMemoryError(
    `Ran out of memory. ${wanted}; tensors already take ${formatBytes(bytesInTensors())}, ` +
      `and this process may use ${formatBytes(bytes)}, ${source}. ${fix}`,
    { cause: error },
  );
}

/** Runs `make`, which makes a float32 weight. One that could never fit is refused before its values are drawn. */
export function makingWeight<T>(shape: number[], make: () => T): T {
  const bytes = 4 * tf.util.sizeFromShape(shape);
  try {
    if (bytes > memoryAllowance().bytes - bytesInTensors()) throw new RangeError("Failed to allocate memory");
    return make();
  } catch (error) {
    throw explainOutOfMemory(error instanceof OutOfMemoryError ? error.cause : error, { shape, bytes, isWeight: true });
  }
}

wrapAddWeight((add, { shape }) => makingWeight(shape ?? [], add));
