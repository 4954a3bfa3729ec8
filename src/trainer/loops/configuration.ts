/** Finds a fit's optimizer and schedulers: the call's, the module's, or those of a strategy's own configuration. */
import type * as tf from "@tensorflow/tfjs";
import { isRecord } from "../../io/json.js";
import { fromTfjs, Optimizer, Scheduler } from "../../optim/index.js";
import { UsageError } from "../../support/errors.js";
import { suggest } from "../../support/options.js";
import type { Run } from "../run.js";
import type { SchedulerConfig } from "../training-module.js";
import { Schedule } from "./schedule.js";

type AnyOptimizer = Optimizer | tf.Optimizer;

const SCHEDULER_KEYS = ["scheduler", "interval", "monitor"];
const KEYS = ["optimizer", "lrScheduler", ...SCHEDULER_KEYS];

const isOptimizer = (value: unknown): value is AnyOptimizer =>
  value instanceof Optimizer || typeof (value as tf.Optimizer | undefined)?.applyGradients === "function";

function checkKeys(given: object, keys: string[]): void {
  const unknown = Object.keys(given).find((key) => !keys.includes(key));
  if (unknown) throw new UsageError(`configureOptimizers() returned the key "${unknown}". ${suggest(unknown, keys)}`);
}

/** One entry for each scheduler, from a scheduler, `{ scheduler, interval, monitor }`, or lists of these. */
function listSchedulers(given: unknown, outer: object = {}): SchedulerConfig[] {
  if (given === undefined || given === null) return [];
  if (Array.isArray(given)) return given.flatMap((each) => listSchedulers(each, outer));
  if (given instanceof Scheduler || !isRecord(given) || !("scheduler" in given)) {
    return [{ ...outer, scheduler: given as Scheduler }];
  }
  checkKeys(given, SCHEDULER_KEYS);
  const { scheduler, ...settings } = given;
  return listSchedulers(scheduler, { ...outer, ...settings });
}

/** Takes each of the forms that Lightning takes for one optimizer. */
function readConfiguration(given: unknown): { optimizer: AnyOptimizer; schedulers: SchedulerConfig[] } {
  if (isOptimizer(given)) return { optimizer: given, schedulers: [] };
  if (Array.isArray(given) && given.length === 1) return readConfiguration(given[0]);
  if (Array.isArray(given) && given.length === 2 && given.every(Array.isArray)) {
    return { optimizer: readConfiguration(given[0]).optimizer, schedulers: listSchedulers(given[1]) };
  }
  if (!isRecord(given) || !isOptimizer(given.optimizer)) {
    throw new UsageError(
      "configureOptimizers() must return one optimizer, or { optimizer, scheduler }. For several rates, use parameter groups.",
    );
  }
  checkKeys(given, KEYS);
  const { optimizer, scheduler, lrScheduler, ...settings } = given;
  return { optimizer, schedulers: listSchedulers([scheduler, lrScheduler], settings) };
}

export interface Configuration {
  optimizer: Optimizer;
  /** The optimizer as the user made it, which may be a stock one. */
  original: AnyOptimizer;
  schedules: Schedule[];
}

export function configure(run: Run): Configuration {
  const { module, request } = run;
  const { preset } = run.trainer.strategy;
  const owner = module.constructor.name;
  const twice = (["optimizer", "scheduler"] as const).find(
    (part) => request[part] && preset?.[part]?.hasAuto === false,
  );
  if (twice) throw new UsageError(`Both this run and ${preset?.source} name the ${twice}. Name it in one place.`);

  const hasOwn = request.optimizer !== undefined || module.configureOptimizers !== undefined;
  const needsOwn = !preset?.optimizer || preset.optimizer.hasAuto || preset.scheduler?.hasAuto;
  const own =
    hasOwn && needsOwn
      ? readConfiguration(request.optimizer ? request.optimizer(module.parameters()) : module.configureOptimizers?.())
      : undefined;
  const wrapped =
    own && (own.optimizer instanceof Optimizer ? own.optimizer : fromTfjs(own.optimizer, module.namedParameters()));
  const optimizer = preset?.optimizer?.make(module.parameters(), wrapped) ?? wrapped;
  if (!optimizer) {
    throw new UsageError(
      `${owner} has no optimizer. Add configureOptimizers() to it, or name an optimizer in the recipe.`,
    );
  }
  const isOwn = own !== undefined && optimizer === wrapped;
  if (hasOwn && !isOwn)
    run.notify(`The optimizer of ${preset?.source} takes the place of the run's, and of its scheduler.`);

  let schedulers = own?.schedulers ?? [];
  if (request.scheduler && isOwn && schedulers.length > 0) {
    throw new UsageError(
      `${owner} already puts a scheduler on its optimizer. To use another scheduler, give an optimizer with it.`,
    );
  }
  if (request.scheduler) schedulers = listSchedulers(request.scheduler(optimizer));
  if (preset?.scheduler) {
    const replaced = schedulers.map(({ scheduler }) => scheduler as Scheduler);
    if (replaced.length > 0) run.notify(`The scheduler of ${preset.source} takes the place of the run's.`);
    for (const scheduler of replaced) scheduler.detach();
    schedulers = [{ scheduler: preset.scheduler.make(optimizer, replaced) }];
  } else if (!isOwn && !request.scheduler) schedulers = [];

  const schedules = schedulers.map((config) => new Schedule(config.scheduler as Scheduler, optimizer, config));
  return { optimizer, original: isOwn ? own.optimizer : optimizer, schedules };
}
