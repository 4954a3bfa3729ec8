import { z } from "zod";
import { Callback, parseOptions, type Trainer, type TrainerEvent } from "../src/api.js";

/** Logs the rate that a step uses as `lr`, or as `lr/pg1`, `lr/pg2` and so on for several parameter groups. */
export class LearningRateMonitor extends Callback {
  static readonly options = z.strictObject({
    loggingInterval: z
      .enum(["step", "epoch"])
      .default("step")
      .describe("Log with each logged step, or as each epoch starts."),
  });

  private readonly interval: "step" | "epoch";

  constructor(options?: z.input<typeof LearningRateMonitor.options>) {
    super();
    this.interval = parseOptions("LearningRateMonitor", LearningRateMonitor.options, options).loggingInterval;
  }

  override onTrainEpochStart({ trainer, batchesDone }: TrainerEvent<"trainEpochStart">): void {
    if (this.interval === "epoch" && batchesDone === 0) this.log(trainer);
  }

  // After the step, the scheduler has already set the next step's rate.
  override onBeforeOptimizerStep({ trainer }: TrainerEvent<"beforeOptimizerStep">): void {
    if (this.interval === "step" && (trainer.globalStep + 1) % trainer.settings.logEveryNSteps === 0) this.log(trainer);
  }

  private log(trainer: Trainer): void {
    const groups = trainer.optimizers.flatMap((optimizer) => optimizer.paramGroups);
    groups.forEach(({ lr }, index) => trainer.logMetrics({ [groups.length === 1 ? "lr" : `lr/pg${index + 1}`]: lr }));
  }
}
