import type { Optimizer } from "../optim/index.js";
import type { Gradients } from "../strategies/index.js";
import type { Trainer } from "./trainer.js";
import type { TrainingModule } from "./training-module.js";

export type Stage = "fit" | "validate" | "test" | "predict";
export type Metrics = Record<string, number>;

/** Which limit or request ended a fit. "requested" is `trainer.shouldStop`; "interrupted" is a signal. */
export type StopReason = "maxEpochs" | "maxSteps" | "maxTime" | "requested" | "interrupted";

/** The batch's tensors may be disposed once the event is over. `batch` is undefined on a rank that has none this turn. */
type BatchDetails = { batch: unknown; batchIndex: number };

/** `batches` is undefined when the data does not know its length. */
type PassDetails = { batches: number | undefined };

/** What each event carries besides `trainer` and `module`, in the order in which events first occur. */
export interface EventDetails {
  /** The module is converted, but there is no optimizer yet and no checkpoint has been loaded. */
  setup: { stage: Stage };
  /** The optimizer exists and any checkpoint is restored. */
  fitStart: { resumed: boolean };
  /** The sanity check emits no validation events and logs nothing. */
  sanityCheckStart: PassDetails;
  sanityCheckEnd: object;
  /** `batchesDone` is above zero when a run resumes in mid-epoch. */
  trainEpochStart: PassDetails & { epoch: number; batchesDone: number };
  trainBatchStart: BatchDetails;
  /** The gradients are averaged and unscaled, and not yet clipped. */
  beforeOptimizerStep: { optimizer: Optimizer; gradients: Gradients };
  /** `stepped` is false while gradients accumulate. `loss` is undefined for a batch that was skipped. */
  trainBatchEnd: BatchDetails & { loss: number | undefined; stepped: boolean };
  validationStart: PassDetails;
  validationBatchStart: BatchDetails;
  validationBatchEnd: BatchDetails & { output: unknown };
  /** `offSchedule` marks the extra validation that closes a fit which stops between two regular ones. */
  validationEnd: { metrics: Metrics; offSchedule: boolean };
  /** Follows the epoch's validation and its scheduler step. An epoch that is cut short has no such event. */
  trainEpochEnd: { epoch: number };
  /** Emitted however the fit stopped, unless it threw. */
  fitEnd: { reason: StopReason };
  testStart: PassDetails;
  testBatchStart: BatchDetails;
  testBatchEnd: BatchDetails & { output: unknown };
  testEnd: { metrics: Metrics };
  predictStart: PassDetails;
  predictBatchStart: BatchDetails;
  predictBatchEnd: BatchDetails & { output: unknown };
  predictEnd: object;
  exception: { error: unknown };
  /** Always the last event, also after an exception. */
  teardown: { stage: Stage };
}

export type EventName = keyof EventDetails;

export type TrainerEvent<Name extends EventName> = EventDetails[Name] & {
  trainer: Trainer;
  module: TrainingModule<unknown>;
};

export type TrainerEvents = { [Name in EventName]: (event: TrainerEvent<Name>) => void };
