import { type Optimizer, Scheduler } from "../../optim/index.js";
import { UsageError } from "../../support/errors.js";
import { suggest } from "../../support/options.js";
import type { Run } from "../run.js";
import type { SchedulerConfig } from "../training-module.js";

/** A scheduler, with when to advance it and which metric to give it. */
export class Schedule {
  readonly interval: "step" | "epoch";
  readonly #monitor: string | undefined;

  constructor(
    readonly scheduler: Scheduler,
    optimizer: Optimizer,
    { interval, monitor }: Partial<SchedulerConfig>,
  ) {
    if (!(scheduler instanceof Scheduler) || scheduler.optimizer !== optimizer) {
      throw new UsageError("The scheduler must be an optim.Scheduler that was made for the optimizer given with it.");
    }
    this.interval = interval ?? scheduler.interval;
    this.#monitor = monitor ?? scheduler.monitor;
    if (this.interval !== "step" && this.interval !== "epoch") {
      throw new UsageError(`The scheduler's interval is "${this.interval}". Use "step" or "epoch".`);
    }
  }

  /** A scheduler that follows a metric sees each value once, so epochs without validation do not try its patience. */
  advance({ trainer, validates }: Run): void {
    const monitor = this.#monitor;
    if (monitor === undefined) return this.scheduler.step();
    const { latest, unseen } = trainer.metrics;
    if (unseen.delete(monitor)) return this.scheduler.step(latest[monitor]);
    const mayYetAppear = validates && trainer.progress.validatedAt === 0;
    if (monitor in latest || mayYetAppear) return;
    throw new UsageError(
      `${this.scheduler.constructor.name} monitors "${monitor}", which has not been logged. ${suggest(monitor, Object.keys(latest))}`,
    );
  }
}
