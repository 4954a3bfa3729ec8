import type { State } from "../support/state.js";
import type { TrainerEvent } from "./events.js";

/**
 * Reacts to the Trainer's events. Define the hooks that you need; the Trainer waits for those that are async.
 * A callback with `stateDict` and `loadStateDict` is saved in checkpoints and restored when a fit resumes.
 */
export class Callback {
  /** Names this callback's state in a checkpoint. Callbacks that share a key are told apart by their order. */
  get stateKey(): string {
    return this.constructor.name;
  }

  stateDict?(): State;
  loadStateDict?(state: State): void;

  onSetup?(event: TrainerEvent<"setup">): void | Promise<void>;
  onFitStart?(event: TrainerEvent<"fitStart">): void | Promise<void>;
  onSanityCheckStart?(event: TrainerEvent<"sanityCheckStart">): void | Promise<void>;
  onSanityCheckEnd?(event: TrainerEvent<"sanityCheckEnd">): void | Promise<void>;
  onTrainEpochStart?(event: TrainerEvent<"trainEpochStart">): void | Promise<void>;
  onTrainBatchStart?(event: TrainerEvent<"trainBatchStart">): void | Promise<void>;
  onBeforeOptimizerStep?(event: TrainerEvent<"beforeOptimizerStep">): void | Promise<void>;
  onTrainBatchEnd?(event: TrainerEvent<"trainBatchEnd">): void | Promise<void>;
  onValidationStart?(event: TrainerEvent<"validationStart">): void | Promise<void>;
  onValidationBatchStart?(event: TrainerEvent<"validationBatchStart">): void | Promise<void>;
  onValidationBatchEnd?(event: TrainerEvent<"validationBatchEnd">): void | Promise<void>;
  onValidationEnd?(event: TrainerEvent<"validationEnd">): void | Promise<void>;
  onTrainEpochEnd?(event: TrainerEvent<"trainEpochEnd">): void | Promise<void>;
  onFitEnd?(event: TrainerEvent<"fitEnd">): void | Promise<void>;
  onTestStart?(event: TrainerEvent<"testStart">): void | Promise<void>;
  onTestBatchStart?(event: TrainerEvent<"testBatchStart">): void | Promise<void>;
  onTestBatchEnd?(event: TrainerEvent<"testBatchEnd">): void | Promise<void>;
  onTestEnd?(event: TrainerEvent<"testEnd">): void | Promise<void>;
  onPredictStart?(event: TrainerEvent<"predictStart">): void | Promise<void>;
  onPredictBatchStart?(event: TrainerEvent<"predictBatchStart">): void | Promise<void>;
  onPredictBatchEnd?(event: TrainerEvent<"predictBatchEnd">): void | Promise<void>;
  onPredictEnd?(event: TrainerEvent<"predictEnd">): void | Promise<void>;
  onException?(event: TrainerEvent<"exception">): void | Promise<void>;
  onTeardown?(event: TrainerEvent<"teardown">): void | Promise<void>;
}
