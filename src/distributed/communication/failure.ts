import { inspect } from "node:util";
import { UsageError } from "../../support/errors.js";
import { FAILURE_KINDS, rankAddon } from "./rank-addon.js";

/** Another rank has failed, which ends the run on all of them. */
export class RankError extends UsageError {
  override name = "RankError";

  constructor(
    message: string,
    /** The rank at fault. */
    readonly rank: number,
  ) {
    super(message);
  }
}

export interface Failure {
  kind: (typeof FAILURE_KINDS)[number];
  rank: number;
  /** The rank that noticed. */
  witness: number;
  text: string;
}

/** Only a run's first failure is kept, since the later ones follow from it. */
export function reportFailure(kind: Failure["kind"], rank: number, text = ""): void {
  rankAddon().reportFailure(FAILURE_KINDS.indexOf(kind), rank, text);
}

export function reportError(rank: number, error: unknown): void {
  reportFailure("threw", rank, error instanceof UsageError ? error.message : inspect(error));
}

export function firstFailure(): Failure | undefined {
  const [kind, rank, witness, text] = rankAddon().firstFailure();
  return kind === 0 ? undefined : { kind: FAILURE_KINDS[kind], rank, witness, text };
}

const SAME_CALLS = "Every rank must make the same calls of fit, validate, test, predict and saveCheckpoint.";

export function describeFailure({ kind, rank, witness, text }: Failure): string {
  switch (kind) {
    case "died":
      return `Rank ${rank} ${text || "died"}`;
    case "left":
      return `Rank ${rank} reached the end of the program while others were waiting for it. ${SAME_CALLS}`;
    case "stalled":
      return `Rank ${rank} stalled: it did not answer within the time-out. If it was only slow, raise the strategy's timeout.`;
    case "outOfStep":
      return `Rank ${rank} is out of step with rank ${witness}: ${text || "they are in different collectives"}. ${SAME_CALLS}`;
    default:
      return `Rank ${rank} failed: ${text}`;
  }
}

/** The error that stands for the run's failure, if it has one. */
export function failureError(): RankError | undefined {
  const failure = firstFailure();
  return failure && new RankError(describeFailure(failure), failure.rank);
}
