import { z } from "zod";
import type { State, Stateful } from "../support/state.js";

const count = z.int().min(0);

export const progressSchema = z.object({
  seed: count,
  epoch: count,
  epochFinished: z.boolean(),
  batchesDone: count,
  readAhead: count.default(0),
  totalBatches: count,
  globalStep: count,
  extraSteps: z.int().default(0),
  validatedAt: count,
});

/** Where a fit stands. It is advanced before each event, so a checkpoint from any hook resumes with the next piece of work. */
export class Progress implements Stateful {
  /** Every batch derives its random numbers from this and its position. */
  seed = 0;
  epoch = 0;
  /** True from `trainEpochEnd` until the next epoch begins. */
  epochFinished = false;
  /** In this epoch. */
  batchesDone = 0;
  /** Batches of the next turn that are done already. Only a resume on another number of ranks leaves any. */
  readAhead = 0;
  totalBatches = 0;
  globalStep = 0;
  /** Steps made beyond what the epochs so far would hold now. Only a resume with other batching leaves any. */
  extraSteps = 0;
  /** `totalBatches` at the latest scheduled validation. */
  validatedAt = 0;

  get isValidated(): boolean {
    return this.validatedAt === this.totalBatches;
  }

  startNextEpoch(): void {
    this.epoch++;
    this.batchesDone = this.readAhead = 0;
    this.epochFinished = false;
  }

  stateDict(): State {
    return progressSchema.parse(this);
  }

  loadStateDict(state: State): void {
    Object.assign(this, progressSchema.parse(state));
  }
}
