import type { Handle } from "../../backend/addon.js";
import { type NativeBackend, nativeBackend } from "../../backend/native-backend.js";
import { engineInfo } from "../../backend/index.js";
import { loadNativeEngine } from "../../backend/native-engine.js";
import { UsageError } from "../../support/errors.js";

/** In the order of `Failure::Kind` in src/native/ranks/link.h. */
export const FAILURE_KINDS = ["none", "threw", "died", "left", "stalled", "outOfStep"] as const;

/** The addon's functions in src/native/ranks. */
export interface RankAddon {
  createSharedMemory(ranks: number): number;
  joinShared(descriptor: number, rank: number, ranks: number): [rank: number, size: number];
  joinMpi(library: string): [rank: number, size: number];
  joinedRanks(): number;
  setRankTimeout(seconds: number): void;
  leaveRanks(): void;
  abortRanks(): void;
  reportFailure(kind: number, rank: number, text: string): void;
  firstFailure(): [kind: number, rank: number, witness: number, text: string];
  reduceAcross(
    members: readonly number[],
    x: Handle,
    starts: readonly number[],
    counts: readonly number[],
    y: Handle,
    yStart: number,
    isMax: boolean,
    factors: Float32Array,
  ): void;
  gatherAcross(members: readonly number[], x: Handle, xStart: number, counts: readonly number[], y: Handle): void;
  beginAverages(members: readonly number[], weight: number, plan: Uint8Array): void;
  startAverage(x: Handle): void;
  finishAverages(): number;
}

export const rankAddon = (): RankAddon => loadNativeEngine().addon as unknown as RankAddon;

/** Collectives work on the native engine's buffers. */
export function requireNativeBackend(): NativeBackend {
  const backend = nativeBackend();
  if (backend) return backend;
  const { engine, notes } = engineInfo();
  throw new UsageError(`Several devices need the native engine, but this run is on ${engine}. ${notes[0] ?? ""}`);
}
