import * as tf from "@tensorflow/tfjs";
import { z } from "zod";
import { Callback, parseOptions, type Trainer, type TrainerEvent } from "../src/api.js";

/** Logs the allocator's counters under Gaudi's ten keys, with the tensor count and the process's memory. */
export class DeviceStatsMonitor extends Callback {
  static readonly options = z.strictObject({
    cpuStats: z.boolean().default(true).describe("Also log the memory of the whole process."),
  });

  private readonly cpuStats: boolean;

  constructor(options?: z.input<typeof DeviceStatsMonitor.options>) {
    super();
    this.cpuStats = parseOptions("DeviceStatsMonitor", DeviceStatsMonitor.options, options).cpuStats;
  }

  override onTrainBatchEnd({ trainer, stepped }: TrainerEvent<"trainBatchEnd">): void {
    if (stepped && trainer.isLoggingStep) this.log(trainer);
  }

  override onValidationEnd({ trainer }: TrainerEvent<"validationEnd">): void {
    this.log(trainer);
  }

  override onTestEnd({ trainer }: TrainerEvent<"testEnd">): void {
    this.log(trainer);
  }

  private log(trainer: Trainer): void {
    // An engine without our allocator gives NaN for what it cannot count.
    const known = Object.entries(trainer.accelerator.getDeviceStats()).filter(([, value]) => !Number.isNaN(value));
    trainer.logMetrics(Object.fromEntries(known.map(([key, value]) => [`device/${key}`, value])));
    if (trainer.worldSize > 1) this.logEachRank(trainer, Object.fromEntries(known));
    trainer.logMetrics({ "process/tensors": tf.memory().numTensors });
    if (!this.cpuStats) return;
    const { rss, heapUsed } = process.memoryUsage();
    trainer.logMetrics({ "process/rss_bytes": rss, "process/heap_bytes": heapUsed });
  }

  /** The other keys are rank 0's. */
  private logEachRank(trainer: Trainer, stats: Record<string, number>): void {
    trainer.strategy.allGather("device stats", stats).forEach(({ InUse, MaxInUse }, rank) => {
      trainer.logMetrics({ [`device/rank_${rank}/InUse`]: InUse, [`device/rank_${rank}/MaxInUse`]: MaxInUse });
    });
  }
}
