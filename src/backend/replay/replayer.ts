/** Decides, step by step, whether to replay, to record, or to leave a step to its JavaScript. */
import type * as tf from "@tensorflow/tfjs";
import { isProfiled, isRecordingGradients } from "../engine-hook.js";
import { isRecordingReplay } from "../fresh.js";
import { precisionPolicy } from "../kernel-precision.js";
import { nativeBackend, type NativeBackend } from "../native-backend.js";
import { isObserved } from "../observe.js";
import type { Replay, Results } from "../replay.js";
import { Inspection } from "./inspection.js";
import { record } from "./record.js";

export interface Step {
  /** What `explain` is asked about to get the report. */
  owner?: object;
  /** Everything whose code `compute` runs or whose fields it reads, under names for `explain`. */
  roots: Record<string, unknown>;
  /** The tensors that differ from step to step. Any other that `compute` reads must be a variable or a constant. */
  inputs: tf.Tensor[];
  /** Whatever else decides the kernels. A recording serves only steps with the same values here. */
  key?: unknown[];
  /** For a step that writes into a cache: where. See `advancing`. */
  position?: number;
  /** A reason that the caller has for not replaying this step. */
  obstacle?: string;
  compute(): Results;
}

export interface ReplayReport {
  /** How many steps have been replayed. */
  steps: number;
  /** Why the latest step was neither replayed nor recorded for it. */
  declined?: string;
}

/** Something outside the backend that decides how kernels are dispatched. Its `key` counts like a step's. */
export type Condition = () => { key?: unknown; obstacle?: string };

const conditions: Condition[] = [
  () => ({ key: precisionPolicy.value }),
  () => ({ obstacle: nativeBackend() ? undefined : "the native engine is not active" }),
  () => ({ obstacle: isProfiled() || isObserved() ? "its kernels are being observed or profiled" : undefined }),
  () => ({ obstacle: isRecordingGradients() ? "a gradient is being taken around it" : undefined }),
];

export const addReplayCondition = (condition: Condition): void => void conditions.push(condition);

/** One for each batch shape, precision and the like. */
const MAX_RECORDINGS = 8;

// A recording costs time, so steps earn the right to make one. Shapes that never repeat then waste little.
const RECORDING_COST = 64;
const EARNED = { byReplay: 16, byOtherStep: 1, atMost: MAX_RECORDINGS * RECORDING_COST };

const reports = new WeakMap<object, ReplayReport>();
let replayedSteps = 0;

/** Of the latest replayer that worked for `owner`. */
export const replayReportOf = (owner: object): ReplayReport | undefined => reports.get(owner);

/** Of all replayers together. */
export const countReplayedSteps = (): number => replayedSteps;

export class Replayer {
  readonly #report: ReplayReport = { steps: 0 };
  #recordings: { key: unknown[]; replay: Replay }[] = [];
  #inspection: Inspection | undefined;
  #credit = EARNED.atMost;
  #latestObstacle: string | undefined;

  /** The results of `step.compute`, replayed or recorded. Nothing if the caller has to compute them itself. */
  run(step: Step): Results | undefined {
    if (isRecordingReplay()) return undefined;
    if (step.owner) reports.set(step.owner, this.#report);
    const terms = conditions.map((condition) => condition());
    const obstacle = step.obstacle ?? terms.find((term) => term.obstacle)?.obstacle;
    if (obstacle) return this.#decline(obstacle);

    const change = this.#inspection?.findChange(step.roots);
    if (change)
      [this.#inspection, this.#recordings, this.#latestObstacle] = [undefined, [], `${change} keeps changing`];
    const key = [...terms.map((term) => term.key), ...(step.key ?? [])];
    const replayed = this.#replay(step, key);
    if (replayed) return replayed;

    this.#earn(EARNED.byOtherStep);
    if (this.#credit < RECORDING_COST) return this.#decline(this.#latestObstacle ?? "its inputs keep changing shape");
    // What is not trusted is looked at again now and then, since the user may have vouched for it.
    this.#credit -= RECORDING_COST;
    if (!this.#inspection || this.#inspection.obstacle) this.#inspection = new Inspection(step.roots);
    if (this.#inspection.obstacle) return this.#decline((this.#latestObstacle = this.#inspection.obstacle));
    return this.#record(step, key, this.#inspection);
  }

  #replay({ inputs, position = 0 }: Step, key: unknown[]): Results | undefined {
    for (const recording of this.#recordings) {
      const isSame = recording.key.length === key.length && key.every((each, i) => Object.is(each, recording.key[i]));
      const results = isSame && this.#tryReplay(recording.replay, inputs, position);
      if (!results) continue;
      this.#earn(EARNED.byReplay);
      this.#report.steps++;
      this.#report.declined = this.#latestObstacle = undefined;
      replayedSteps++;
      return results;
    }
    return undefined;
  }

  #tryReplay(replay: Replay, inputs: tf.Tensor[], position: number): Results | undefined {
    try {
      return replay.run(inputs, position);
    } catch {
      // The step's own code gives the better message, as for an index that is out of range.
      this.#recordings = [];
      return undefined;
    }
  }

  #record({ roots, inputs, compute, position = 0 }: Step, key: unknown[], inspection: Inspection): Results {
    const { results, replay, obstacle } = record(nativeBackend() as NativeBackend, inputs, compute, position);
    const change = inspection.findChange(roots);
    this.#report.declined = obstacle ?? (change && `it changes ${change}`);
    if (this.#report.declined) this.#latestObstacle = this.#report.declined;
    else if (replay) this.#recordings = [{ key, replay }, ...this.#recordings.slice(0, MAX_RECORDINGS - 1)];
    return results;
  }

  #earn(credit: number): void {
    this.#credit = Math.min(this.#credit + credit, EARNED.atMost);
  }

  #decline(reason: string): undefined {
    this.#report.declined = reason;
  }
}
