/** What a named strategy asks of `ParallelStrategy`. */
import { z } from "zod";
import type { Accelerator } from "../../accelerators/index.js";
import type { Communicator, ShardLayouts } from "../../distributed/index.js";
import { DEFAULT_TIMEOUT } from "../../distributed/launch/world.js";
import type { PlanningOptions } from "../../distributed/planning/plan-shards.js";
import type { Module } from "../../nn/index.js";

/** Splits a module in place over a group. Given a module that is already split, it only returns the layouts. */
type ModelSplitter = (module: Module, group: Communicator, accelerator: Accelerator) => ShardLayouts;

export interface ParallelPlan {
  timeout: number;
  parallelDevices?: number | unknown[];
  zeroStage?: 0 | 1 | 2 | 3;
  /** Neighbouring ranks share a model. `size` is how many; all of them by default. */
  tensorParallel?: {
    size?: number;
    split: ModelSplitter;
    isSplit?(module: Module): boolean;
    /** How a model that has its own plan will be split. */
    planning?(accelerator: Accelerator): PlanningOptions;
  };
}

/** The options of every strategy that runs on several ranks. */
export const parallelOptions = {
  parallelDevices: z
    .union([z.int().positive(), z.array(z.string()).min(1)])
    .optional()
    .describe("Another way to give the Trainer's devices: their number, or a list that long"),
  timeout: z.number().positive().default(DEFAULT_TIMEOUT).describe("Seconds to wait for a rank before ending the run"),
};
