import * as tf from "@tensorflow/tfjs";

export type Work = { batches: number; samples: number; tokens: number };

function firstTensor(value: unknown, depth = 0): tf.Tensor | undefined {
  if (typeof value !== "object" || value === null || ArrayBuffer.isView(value) || depth > 2) return undefined;
  if (value instanceof tf.Tensor) return value;
  const parts = "xs" in value ? [value.xs] : Object.values(value);
  return parts.map((part) => firstTensor(part, depth + 1)).find(Boolean);
}

/** Samples are the input's rows. An int32 input of shape [batch, length] is taken for tokens. */
export function workIn(batch: unknown, times = 1): Work {
  const input = firstTensor(batch);
  return {
    batches: batch === undefined ? 0 : times,
    samples: times * (input?.shape[0] ?? 0),
    tokens: input?.dtype === "int32" && input.rank === 2 ? times * input.size : 0,
  };
}

/** Work per second over the latest batches, or over all. Loading a batch counts; what comes before a `restartClock` does not. */
export class RateMeter {
  private readonly window: (Work & { seconds: number })[] = [];
  private readonly all = { batches: 0, samples: 0, tokens: 0, seconds: 0 };
  private since = performance.now();

  constructor(private readonly windowSize: number) {}

  restartClock(): void {
    this.since = performance.now();
  }

  add(work: Work): void {
    const now = performance.now();
    const entry = { ...work, seconds: (now - this.since) / 1000 };
    if (this.window.push(entry) > this.windowSize) this.window.shift();
    for (const key of ["batches", "samples", "tokens", "seconds"] as const) this.all[key] += entry[key];
    this.since = now;
  }

  perSecond(unit: keyof Work, over: "latest" | "all" = "latest"): number {
    const entries = over === "all" ? [this.all] : this.window;
    const total = (key: keyof Work | "seconds") => entries.reduce((sum, entry) => sum + entry[key], 0);
    return total("seconds") > 0 ? total(unit) / total("seconds") : 0;
  }
}
