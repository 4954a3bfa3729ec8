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
    // One monitor may be given for a list of schedulers, of which only some follow a metric.
    const takesMetric = scheduler.monitor !== undefined || scheduler.step.length > 0;
    this.#monitor = takesMetric ? (monitor ?? scheduler.monitor) : undefined;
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

const runBefore = new WeakSet<Scheduler>();

/**
 * An optimizer that its module keeps still has the schedulers of earlier fits, which would hold its rate where they
 * ended. Removes those, and returns the others that are not in `schedules`.
 */
export function dropEarlierSchedulers(optimizer: Optimizer, schedules: Schedule[]): Scheduler[] {
  const used = schedules.map(({ scheduler }) => scheduler);
  const others = Scheduler.of(optimizer).filter((scheduler) => !used.includes(scheduler));
  for (const scheduler of others) if (runBefore.has(scheduler)) scheduler.detach();
  for (const scheduler of used) runBefore.add(scheduler.attach());
  return others.filter((scheduler) => !runBefore.has(scheduler));
}
