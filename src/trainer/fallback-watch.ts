import { takeFallbackTimes } from "../backend/index.js";
import { warnOnce } from "../support/errors.js";

const NOTICEABLE_SHARE = 0.1;
/** Less than this may be one cold call. */
const NOTICEABLE_MILLISECONDS = 20;
const JUDGE_EVERY_MILLISECONDS = 2000;

/** Names kernels that have no native version and take a noticeable share of the steps. */
export class FallbackWatch {
  readonly #kernelMilliseconds = new Map<string, number>();
  #stepMilliseconds = 0;

  measure<T>(step: () => T): T {
    takeFallbackTimes(); // Whatever ran between steps is not their cost.
    const start = performance.now();
    const result = step();
    this.#stepMilliseconds += performance.now() - start;
    for (const [kernel, milliseconds] of takeFallbackTimes()) {
      this.#kernelMilliseconds.set(kernel, (this.#kernelMilliseconds.get(kernel) ?? 0) + milliseconds);
    }
    if (this.#stepMilliseconds > JUDGE_EVERY_MILLISECONDS) this.warn();
    return result;
  }

  warn(): void {
    const noticeable = Math.max(NOTICEABLE_MILLISECONDS, NOTICEABLE_SHARE * this.#stepMilliseconds);
    for (const [kernel, milliseconds] of this.#kernelMilliseconds) {
      if (milliseconds < noticeable) continue;
      warnOnce(
        `${kernel} has no native kernel, and its JavaScript fallback takes over ${NOTICEABLE_SHARE * 100}% of a step. ` +
          `Set profiler to "simple" to see the times.`,
      );
    }
    this.#kernelMilliseconds.clear();
    this.#stepMilliseconds = 0;
  }
}
