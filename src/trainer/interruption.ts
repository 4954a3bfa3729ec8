import { setImmediate } from "node:timers/promises";

const SIGNALS = ["SIGINT", "SIGTERM"] as const;

/** Turns Ctrl-C, SIGTERM and an AbortSignal into a request that the loops answer between batches. */
export class Interruption {
  requested = false;
  readonly #abortSignal: AbortSignal | undefined;
  #wake: (() => void) | undefined;

  // Listening ends with the first signal, so a second Ctrl-C kills the process as usual.
  readonly #request = () => {
    this.requested = true;
    this.stopListening();
    this.#wake?.();
  };

  constructor(abortSignal: AbortSignal | undefined) {
    this.#abortSignal = abortSignal;
  }

  listen(): void {
    for (const signal of SIGNALS) process.on(signal, this.#request);
    this.#abortSignal?.addEventListener("abort", this.#request);
    if (this.#abortSignal?.aborted) this.#request();
  }

  stopListening(): void {
    for (const signal of SIGNALS) process.off(signal, this.#request);
    this.#abortSignal?.removeEventListener("abort", this.#request);
  }

  /** Lets signals, timers and I/O run. */
  yieldTurn(): Promise<void> {
    return setImmediate();
  }

  /** Waits for data that may never come. Gives undefined if the run is interrupted first. */
  race<T>(pending: Promise<T>): Promise<T | undefined> {
    return new Promise((resolve, reject) => {
      this.#wake = () => resolve(undefined);
      if (this.requested) resolve(undefined);
      pending.then(resolve, reject);
    });
  }
}
