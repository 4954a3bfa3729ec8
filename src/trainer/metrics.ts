import type { Strategy, WeightedSum } from "../strategies/index.js";
import { UsageError } from "../support/errors.js";
import { suggest } from "../support/options.js";
import type { State, Stateful } from "../support/state.js";
import type { Metrics } from "./events.js";
import type { LogOptions } from "./training-module.js";

const LOG_OPTIONS = ["onStep", "onEpoch", "progBar", "batchSize", "syncDist", "logger", "reduceFx"];

export interface LogEntry extends LogOptions {
  name: string;
  value: number;
}

type Total = WeightedSum & { name: string; progBar: boolean };

/** Weighted means in the making. A value logged by step and by epoch is keyed `name_step` and `name_epoch`. */
export class Means {
  totals = new Map<string, Total>();

  add(key: string, { name, value, progBar = false }: LogEntry, weight: number): void {
    const total = this.totals.get(key) ?? { name, progBar, sum: 0, weight: 0 };
    total.sum += value * weight;
    total.weight += weight;
    this.totals.set(key, total);
  }
}

/** Adds what one batch logged to the means of its step and of its epoch. */
export function addEntries(
  entries: LogEntry[],
  batchWeight: number,
  isTraining: boolean,
  step: Means,
  epoch: Means,
): void {
  for (const entry of entries) {
    const { name, onStep = isTraining, onEpoch = !isTraining, batchSize: weight = batchWeight } = entry;
    if (weight === 0) continue;
    if (onStep) step.add(onEpoch ? `${name}_step` : name, entry, weight);
    if (onEpoch) epoch.add(onStep ? `${name}_epoch` : name, entry, weight);
  }
}

function checkLogOptions(name: string, options: LogOptions): void {
  const unknown = Object.keys(options).find((key) => !LOG_OPTIONS.includes(key));
  if (unknown) throw new UsageError(`log("${name}") has no option "${unknown}". ${suggest(unknown, LOG_OPTIONS)}`);
  if (String(options.logger) === "false" || (options.reduceFx ?? "mean") !== "mean") {
    throw new UsageError(`log("${name}") always takes the mean and writes to the loggers. Remove logger and reduceFx.`);
  }
  if (options.batchSize !== undefined && !(options.batchSize >= 0 && Number.isFinite(options.batchSize))) {
    throw new UsageError(`log("${name}") has batchSize ${options.batchSize}. Give the number of samples or tokens.`);
  }
}

/** Gathers what steps and callbacks log, for callbacks, the progress bar and the loggers. */
export class MetricTracker implements Stateful {
  latest: Metrics = {};
  shown: Metrics = {};
  trainStep = new Means();
  trainEpoch = new Means();
  /** Names with a value that no scheduler has been given yet. */
  unseen = new Set<string>();
  isRunning = false;
  readonly #strategy: Strategy;
  #row: Metrics | undefined;
  #entries: LogEntry[] | undefined;

  constructor(strategy: Strategy) {
    this.#strategy = strategy;
  }

  reset(): void {
    this.loadStateDict({ latest: {}, shown: {}, unseen: [], trainStep: {}, trainEpoch: {} });
    this.#row = undefined;
  }

  /** Runs a step, and appends what it logs to `entries`. */
  collect<T>(entries: LogEntry[], step: () => T): T {
    this.#entries = entries;
    try {
      return step();
    } finally {
      this.#entries = undefined;
    }
  }

  log(name: string, value: number, options?: LogOptions): void {
    if (options) checkLogOptions(name, options);
    if (this.#entries) this.#entries.push({ ...options, name, value });
    else if (this.isRunning) this.record(name, value, options?.progBar);
  }

  record(name: string, value: number, progBar = false): void {
    this.latest[name] = (this.#row ??= {})[name] = value;
    this.unseen.add(name);
    if (progBar) this.shown[name] = value;
  }

  /** Divides the sums, publishes the means and empties `means` for the next round. */
  publish(means: Means, toLoggers = true): Metrics {
    const metrics: Metrics = {};
    for (const [key, { name, progBar, sum, weight }] of this.#reduce(means)) {
      const mean = sum / weight;
      metrics[name] = this.latest[name] = this.latest[key] = mean;
      this.unseen.add(name).add(key);
      if (progBar) this.shown[key] = mean;
      if (toLoggers) (this.#row ??= {})[key] = mean;
    }
    means.totals = new Map();
    return metrics;
  }

  /** The sums of all ranks, also of what only some of them logged. */
  #reduce({ totals }: Means): [string, Total][] {
    const reduced = [...this.#strategy.reduceMetrics(totals)];
    return reduced.map(([key, total]) => [key, { name: key, progBar: false, ...totals.get(key), ...total }]);
  }

  /** What the loggers have not been given yet. */
  takeRow(): Metrics | undefined {
    const row = this.#row;
    this.#row = undefined;
    return row;
  }

  stateDict(): State {
    return {
      latest: { ...this.latest },
      shown: { ...this.shown },
      unseen: [...this.unseen],
      trainStep: Object.fromEntries(this.#reduce(this.trainStep)),
      trainEpoch: Object.fromEntries(this.#reduce(this.trainEpoch)),
    };
  }

  loadStateDict(state: State): void {
    this.latest = state.latest as Metrics;
    this.shown = state.shown as Metrics;
    this.unseen = new Set(state.unseen as string[]);
    // The sums are those of all ranks, so one rank carries them on.
    const carries = this.#strategy.dataGroup.rank === 0;
    this.trainStep.totals = new Map(carries ? Object.entries(state.trainStep as Record<string, Total>) : []);
    this.trainEpoch.totals = new Map(carries ? Object.entries(state.trainEpoch as Record<string, Total>) : []);
  }
}
