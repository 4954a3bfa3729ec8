import { isDeepStrictEqual } from "node:util";
import { z } from "zod";
import type { Accelerator } from "../accelerators/index.js";
import { chooseGrain } from "../distributed/planning/plan-shards.js";
import { shardingOptions, shardModule, type ShardingOptions } from "../distributed/tensor-parallel/shard-module.js";
import { layoutsOf, shardingOf } from "../distributed/tensor-parallel/sharding.js";
import type { Module } from "../nn/index.js";
import { UsageError } from "../support/errors.js";
import { parseOptions } from "../support/options.js";
import { ParallelStrategy } from "./parallel.js";
import { parallelOptions, type ParallelPlan } from "./parallel/plan.js";
import type { Strategy } from "./strategy.js";

/** A model is split once, so later runs cannot ask for it to be split another way. */
function checkSameSplit(module: Module, wanted: ShardingOptions, settings: ShardingOptions): void {
  const keys = ["grain", "policy", "plan"] as const;
  const other = keys.find((key) => wanted[key] !== undefined && !isDeepStrictEqual(wanted[key], settings[key]));
  if (!other) return;
  throw new UsageError(
    `${module.constructor.name} is already split with another ${other}. Give the strategy the same one, or build the model anew.`,
  );
}

/** The tensor-parallel part of a strategy's plan. */
export function tensorParallelPlan({ size, ...options }: ShardingOptions & { size?: number }) {
  const planning = ({ shardGrain }: Accelerator) => ({
    policy: options.policy,
    grain: chooseGrain(options.grain, shardGrain),
  });
  return {
    size,
    planning: options.plan ? undefined : planning,
    isSplit: (module) => shardingOf(module) !== undefined,
    split(module, group, accelerator) {
      const earlier = shardingOf(module);
      if (earlier) checkSameSplit(module, options, earlier.plan.settings);
      else shardModule(module, group, { ...options, ...planning(accelerator) });
      return layoutsOf(module);
    },
  } satisfies ParallelPlan["tensorParallel"];
}

/** Any other strategy would take one rank's slices for the whole model, and clip and save them as such. */
export function checkSplitFits(module: Module, strategy: Strategy): void {
  const size = shardingOf(module)?.group.size;
  const sharers = strategy instanceof ParallelStrategy ? strategy.tensorGroup.size : 1;
  if (size === undefined || size === sharers) return;
  throw new UsageError(
    `${module.constructor.name} is split over ${size} ranks, but strategy "${strategy.name}" has ${sharers} for each model. ` +
      `Use "tensor_parallel" over ${size}, or build the model anew and load a checkpoint.`,
  );
}

/** Ranks share out each large layer and work on the same batch. Further ranks hold data-parallel copies. */
export class TensorParallelStrategy extends ParallelStrategy {
  static readonly options = z.strictObject({
    tensorParallelSize: z.int().positive().optional().describe("Ranks that share one model. By default, all of them."),
    zeroStage: z.literal([0, 1, 2, 3]).default(0).describe("The ZeRO stage among the data-parallel copies."),
    ...shardingOptions.shape,
    ...parallelOptions,
  });
  readonly name: string = "tensor_parallel";
  readonly #zeroStage: number;

  constructor(options?: z.input<typeof TensorParallelStrategy.options>) {
    const settings = parseOptions(new.target.name, TensorParallelStrategy.options, options);
    const { tensorParallelSize: size, zeroStage, timeout, parallelDevices, ...sharding } = settings;
    super({ timeout, parallelDevices, zeroStage, tensorParallel: tensorParallelPlan({ size, ...sharding }) });
    this.#zeroStage = zeroStage;
  }

  override connect(hardware: { accelerator: Accelerator; devices: number }): void {
    super.connect(hardware);
    if (this.#zeroStage === 0 || this.tensorSize < this.worldSize) return;
    throw new UsageError(
      `zeroStage shares state among copies of the model, but all ${this.worldSize} ranks hold one copy. Lower tensorParallelSize, or remove zeroStage.`,
    );
  }
}
