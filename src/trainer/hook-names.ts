import { UsageError, warnOnce } from "../support/errors.js";
import { suggest } from "../support/options.js";
import { words } from "../support/words.js";
import type { EventName } from "./events.js";

const EVENT_NAMES = Object.keys({
  setup: 0,
  fitStart: 0,
  sanityCheckStart: 0,
  sanityCheckEnd: 0,
  trainEpochStart: 0,
  trainBatchStart: 0,
  beforeOptimizerStep: 0,
  trainBatchEnd: 0,
  validationStart: 0,
  validationBatchStart: 0,
  validationBatchEnd: 0,
  validationEnd: 0,
  trainEpochEnd: 0,
  fitEnd: 0,
  testStart: 0,
  testBatchStart: 0,
  testBatchEnd: 0,
  testEnd: 0,
  predictStart: 0,
  predictBatchStart: 0,
  predictBatchEnd: 0,
  predictEnd: 0,
  exception: 0,
  teardown: 0,
} satisfies Record<EventName, 0>);

export const hookName = (event: string) => `on${event[0].toUpperCase()}${event.slice(1)}`;

const HOOK_NAMES = EVENT_NAMES.map(hookName);
const LOOKS_LIKE_HOOK =
  /^on_?(train|validation|test|predict|fit|epoch|batch|before|after|sanity|(save|load)_?checkpoint)/i;

function memberNames(owner: object | null): string[] {
  return owner === null ? [] : [...Object.getOwnPropertyNames(owner), ...memberNames(Object.getPrototypeOf(owner))];
}

/** Lightning and tf.layers have hooks that we lack, and a hook that is never called would go unnoticed. */
export function warnOfUnknownHooks(owners: object[], events: string[]): void {
  for (const owner of owners) {
    for (const name of memberNames(owner).filter((each) => LOOKS_LIKE_HOOK.test(each) && !HOOK_NAMES.includes(each))) {
      warnOnce(
        `${owner.constructor.name}.${name} is not a hook, so the Trainer never calls it. ${suggest(name, HOOK_NAMES)}`,
      );
    }
  }
  for (const name of events.filter((each) => !EVENT_NAMES.includes(each))) {
    warnOnce(`The Trainer has no event "${name}". ${suggest(name, EVENT_NAMES)}`);
  }
}

const LOADERS = words("trainDataloader valDataloader testDataloader predictDataloader");
const STEPS = words("trainingStep validationStep testStep predictStep configureOptimizers");
const LIGHTNING_ONLY = words(`prepareData teardown configureModel configureCallbacks configureGradientClipping
  optimizerStep optimizerZeroGrad lrSchedulerStep transferBatchToDevice trainingEpochEnd validationEpochEnd testEpochEnd
  trainingStepEnd validationStepEnd testStepEnd`);

const plain = (name: string) => name.replaceAll("_", "").toLowerCase();

function warnOfMethods(owner: object, ours: string[], theirs: string[]): void {
  for (const name of memberNames(owner)) {
    const meant = ours.find((each) => each !== name && plain(each) === plain(name));
    if (!meant && !theirs.some((each) => plain(each) === plain(name))) continue;
    warnOnce(`The Trainer never calls ${owner.constructor.name}.${name}.${meant ? ` Did you mean "${meant}"?` : ""}`);
  }
}

/** Methods that Lightning would call, and ours in another spelling. */
export function warnOfUncalledMethods(
  module: object,
  datamodule: object | undefined,
  callbacks: readonly object[],
): void {
  warnOfMethods(module, [...STEPS, ...LOADERS], LIGHTNING_ONLY);
  if (datamodule) warnOfMethods(datamodule, LOADERS, LIGHTNING_ONLY);
  for (const callback of callbacks) warnOfMethods(callback, ["stateDict", "loadStateDict"], ["setup", "teardown"]);
  if (Reflect.get(module, "automaticOptimization") === false) {
    throw new UsageError(
      "automaticOptimization is false, but the Trainer always steps the optimizer. Write your own loop.",
    );
  }
}
