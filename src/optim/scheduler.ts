import { UsageError } from "../support/errors.js";
import type { Description, State, Stateful } from "../support/state.js";
import { Optimizer } from "./optimizer.js";
import { checkStateHeader, stateHeader } from "./saved-state.js";

export type Interval = "step" | "epoch";

const schedulersOf = new WeakMap<Optimizer, Scheduler[]>();

/**
 * Sets an optimizer's rates as a function of their initial values and of progress. Several schedulers on one optimizer
 * compose, in the order in which they were made. A subclass ends its constructor with `this.apply()`.
 */
export abstract class Scheduler implements Stateful {
  /** The logged metric that `step` needs, if it needs one. */
  readonly monitor?: string;
  /** How many times `step` has been called. */
  protected steps = 0;
  /** What a call of `step` adds to `steps`. Only a resume with other batching changes it. */
  #pace = 1;

  protected constructor(
    readonly optimizer: Optimizer,
    /** Whether the Trainer calls `step` after each optimizer step or after each epoch. */
    readonly interval: Interval,
  ) {
    if (!(optimizer instanceof Optimizer)) {
      throw new UsageError(
        `${new.target.name} takes a Trencadis optimizer first. Wrap a stock one with optim.fromTfjs(optimizer, parameters).`,
      );
    }
    this.attach();
  }

  /** @internal The schedulers that set this optimizer's rates. */
  static of(optimizer: Optimizer): Scheduler[] {
    return schedulersOf.get(optimizer) ?? [];
  }

  /** @internal */
  get hasStepped(): boolean {
    return this.steps > 0;
  }

  /** @internal */
  attach(): this {
    schedulersOf.set(this.optimizer, [...new Set([...Scheduler.of(this.optimizer), this])]);
    return this;
  }

  /** @internal The optimizer's rates no longer depend on this scheduler. */
  detach(): void {
    schedulersOf.set(
      this.optimizer,
      Scheduler.of(this.optimizer).filter((other) => other !== this),
    );
    this.apply();
  }

  /** The rate to use now, for a group whose rate would otherwise be `base`. */
  protected abstract rate(base: number): number;

  protected apply(): void {
    const schedulers = Scheduler.of(this.optimizer);
    for (const group of this.optimizer.paramGroups) {
      group.lr = schedulers.reduce((rate, scheduler) => scheduler.rate(rate), group.initialLr);
    }
  }

  /** Call after the optimizer's step. `metric` is the value of `monitor`. */
  step(metric?: number): void;
  step(): void {
    this.steps += this.#pace;
    this.apply();
  }

  /** Tells a schedule whose length was left open how many times `step` will be called. Others have no use for it. */
  setTotalSteps(total: number): void;
  setTotalSteps(): void {}

  /** The options that a resumed fit compares with its checkpoint's. */
  trainingSettings?(): Description;

  /** Whether the schedule's length is that of the run. */
  protected get spansRun(): boolean {
    return false;
  }

  /** @internal The run has `total` steps, `done` of them made. From here on, a step stands for `ratio` earlier ones. */
  spanRun(total: number, done: number, ratio: number): void {
    if (!this.spansRun) return this.setTotalSteps(total);
    this.#pace *= ratio;
    this.setTotalSteps(this.steps + (total - done) * this.#pace);
  }

  stateDict(): State {
    return { ...stateHeader(this.constructor.name), steps: this.steps, pace: this.#pace };
  }

  loadStateDict(state: State): void {
    checkStateHeader(this.constructor.name, state);
    this.steps = state.steps as number;
    this.#pace = (state.pace as number | undefined) ?? 1;
    this.apply();
  }
}
