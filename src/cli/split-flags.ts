/** Tensor parallelism for the commands that take a model's folder. */
import type { Command } from "commander";
import { z } from "zod";
import { HPUAccelerator } from "../accelerators/index.js";
import { currentWorld, endWorld, joinWorld } from "../distributed/index.js";
import { chooseGrain, planningOptions, SHARD_POLICIES } from "../distributed/planning/plan-shards.js";
import type { LoadOptions } from "../models/index.js";
import { UsageError } from "../support/errors.js";
import { addSchemaFlags } from "./schema-flags.js";

const splitOptions = z.strictObject({
  devices: z.int().positive().optional().describe("Split the model over this many ranks, by tensor parallelism."),
  grain: planningOptions.shape.grain,
  policy: z.enum(SHARD_POLICIES).optional().describe("Where spare heads and blocks go. By default, balanced."),
});

export type SplitFlags = z.input<typeof splitOptions>;

export const addSplitFlags = (command: Command): Command => addSchemaFlags(command, splitOptions);

/** Runs a command on every rank. A failure on one ends them all. */
export async function onRanks<Result>(flags: SplitFlags, action: () => Promise<Result>): Promise<Result> {
  const world = await joinWorld({ devices: flags.devices ?? 1 });
  if (world.size === 1 && (flags.grain || flags.policy)) {
    throw new UsageError("--grain and --policy say how a model is split. Add --devices 2 or more, or remove them.");
  }
  try {
    const result = await action();
    world.barrier();
    return result;
  } catch (error) {
    throw await endWorld(error);
  }
}

export function splitFor({ grain, policy, device }: SplitFlags & { device?: string }): LoadOptions["tensorParallel"] {
  const group = currentWorld();
  return group && { group, policy, grain: chooseGrain(grain, device ? new HPUAccelerator().shardGrain : undefined) };
}
