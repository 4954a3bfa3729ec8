import * as tf from "@tensorflow/tfjs";
import { memoryAllowance } from "./limits.js";
import { nativeBackend } from "./native-backend.js";

/** Gaudi's memory statistics. The first four are bytes and the rest are counts. */
export interface MemoryStats {
  Limit: number;
  InUse: number;
  MaxInUse: number;
  MaxAllocSize: number;
  NumAllocs: number;
  NumFrees: number;
  ActiveAllocs: number;
  TotalSystemAllocs: number;
  TotalSystemFrees: number;
  TotalActiveAllocs: number;
}

/** The bytes that tensors may take: the machine's memory, or what a container's limit or `ulimit` leaves. */
export const memoryLimit = (): number => memoryAllowance().bytes;

/** The native allocator's counters. Other engines have no such allocator: what tfjs cannot tell is NaN there. */
export function memoryStats(): MemoryStats {
  const counters = nativeBackend()?.addon.memoryCounters();
  const [InUse, MaxInUse, MaxAllocSize, NumAllocs, NumFrees, TotalSystemAllocs, TotalSystemFrees, Limit] = counters ?? [
    tf.memory().numBytes,
    NaN,
    NaN,
    NaN,
    NaN,
    NaN,
    NaN,
    memoryLimit(),
  ];
  return {
    Limit,
    InUse,
    MaxInUse,
    MaxAllocSize,
    NumAllocs,
    NumFrees,
    ActiveAllocs: NumAllocs - NumFrees,
    TotalSystemAllocs,
    TotalSystemFrees,
    TotalActiveAllocs: counters ? TotalSystemAllocs - TotalSystemFrees : tf.memory().numDataBuffers,
  };
}

/** Sets `MaxInUse` to 0. */
export function resetPeakMemoryStats(): void {
  nativeBackend()?.addon.resetMemoryCounters(false);
}

/** Zeroes `NumAllocs`, `NumFrees` and `MaxAllocSize`, and sets `MaxInUse` to `InUse`. */
export function resetAccumulatedMemoryStats(): void {
  nativeBackend()?.addon.resetMemoryCounters(true);
}
