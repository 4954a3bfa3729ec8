import { sum } from "../sizes.js";
import type { ModelPlan } from "./model-plan.js";

/** What a plan costs in memory and in waiting. Excesses are shares: 0.02 is 2% above the mean. */
export interface Balance {
  shardedBytes: number[];
  /** What every rank holds besides. */
  replicatedBytes: number;
  fullestExcess: number;
  /** Ranks meet after every layer, so each takes as long as its largest shard. This adds those up. */
  criticalPathExcess: number;
  slowestShard: { layer: string; sizes: number[]; excess: number };
}

const excessOf = (values: number[]) => (Math.max(...values) * values.length) / sum(values) - 1;

export function balanceOf({ splits, replicatedBytes }: ModelPlan): Balance {
  const shardedBytes = splits[0].sizes.map((_, rank) => sum(splits.map((s) => s.sizes[rank] * s.bytesPerUnit)));
  const largest = sum(splits.map(({ sizes, bytesPerUnit }) => Math.max(...sizes) * bytesPerUnit));
  const slowest = splits.reduce((worst, split) => (excessOf(split.sizes) > excessOf(worst.sizes) ? split : worst));
  return {
    shardedBytes,
    replicatedBytes,
    fullestExcess: excessOf(shardedBytes),
    criticalPathExcess: (largest * shardedBytes.length) / sum(shardedBytes) - 1,
    slowestShard: { layer: slowest.name, sizes: slowest.sizes, excess: excessOf(slowest.sizes) },
  };
}
