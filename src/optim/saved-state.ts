import { UsageError } from "../support/errors.js";
import type { State } from "../support/state.js";

const VERSION = 1;

/** Opens the state of every optimizer and scheduler. */
export const stateHeader = (kind: string): State => ({ version: VERSION, kind });

export function checkStateHeader(kind: string, state: State): void {
  if (state.version !== VERSION) {
    throw new UsageError(`${kind} reads version ${VERSION} of its state, not ${state.version}. Update Trencadis.`);
  }
  if (state.kind !== kind) {
    throw new UsageError(
      `The saved state belongs to ${state.kind}, but this run uses ${kind}. Resume with ${state.kind}, or load the weights alone.`,
    );
  }
}
