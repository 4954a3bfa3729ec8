import { setImmediate } from "node:timers/promises";

const SIGNALS = ["SIGINT", "SIGTERM"] as const;
/** Under npm and npx one Ctrl-C arrives twice. Only a signal that comes later than this is a demand to quit at once. */
const ECHO_MILLISECONDS = 1000;

/** Turns Ctrl-C, SIGTERM and an AbortSignal into a request that the loops answer between batches. */
export class Interruption {
  requested = false;
  readonly #abortSignal: AbortSignal | undefined;
  #wake: (() => void) | undefined;
  #firstSignalAt: number | undefined;

  readonly #request = () => {
    this.requested = true;
    this.#wake?.();
  };

  readonly #onSignal = (signal: NodeJS.Signals) => {
    this.#firstSignalAt ??= performance.now();
    if (performance.now() - this.#firstSignalAt < ECHO_MILLISECONDS) return this.#request();
    this.stopListening();
    process.kill(process.pid, signal);
  };

  constructor(abortSignal: AbortSignal | undefined) {
    this.#abortSignal = abortSignal;
  }

  listen(): void {
    for (const signal of SIGNALS) process.on(signal, this.#onSignal);
    this.#abortSignal?.addEventListener("abort", this.#request);
    if (this.#abortSignal?.aborted) this.#request();
  }

  stopListening(): void {
    for (const signal of SIGNALS) process.off(signal, this.#onSignal);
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
