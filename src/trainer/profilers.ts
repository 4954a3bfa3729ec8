import { mkdirSync } from "node:fs";
import { join } from "node:path";
import { z } from "zod";
import { observeKernels } from "../backend/index.js";
import { writeFileAtomic } from "../io/index.js";
import { UsageError } from "../support/errors.js";
import { parseOptions } from "../support/options.js";
import type { Stage } from "./events.js";

/** A stretch of work. Times are in milliseconds, on the clock of `performance.now()`. */
export interface Span {
  name: string;
  category: "hook" | "kernel";
  start: number;
  duration: number;
}

export interface ProfiledRun {
  stage: Stage;
  /** The run's folder, which this call creates if nothing else has. */
  logDir: () => string;
  milliseconds: number;
}

/** Times hooks and kernels. A subclass decides what to keep of them and how to report it. */
export abstract class Profiler {
  #stopObserving: (() => void) | undefined;
  #startTime = 0;
  readonly #open = new Map<string, number>();

  protected abstract record(span: Span): void;

  /** Ends one run's profile and forgets it. The returned text is printed. */
  protected abstract report(run: ProfiledRun): string | undefined;

  /** Times `work`, which may be a stretch of the user's own code. */
  profile<T>(name: string, work: () => T): T {
    const start = performance.now();
    try {
      return work();
    } finally {
      this.record({ name, category: "hook", start, duration: performance.now() - start });
    }
  }

  /** Opens a stretch that `stop` closes, for work that is not one function call. */
  start(name: string): void {
    if (this.#open.has(name)) throw new UsageError(`The profiler has already started "${name}". Stop it first.`);
    this.#open.set(name, performance.now());
  }

  stop(name: string): void {
    const start = this.#open.get(name);
    if (start === undefined)
      throw new UsageError(`The profiler has not started "${name}". Call start("${name}") first.`);
    this.#open.delete(name);
    this.record({ name, category: "hook", start, duration: performance.now() - start });
  }

  /** @internal */
  startRun(): void {
    this.#startTime = performance.now();
    this.#stopObserving = observeKernels(({ name, milliseconds }) =>
      this.record({ name, category: "kernel", start: performance.now() - milliseconds, duration: milliseconds }),
    );
  }

  /** @internal */
  endRun(run: Omit<ProfiledRun, "milliseconds">): string | undefined {
    if (!this.#stopObserving) return undefined;
    this.#stopObserving();
    this.#stopObserving = undefined;
    return this.report({ ...run, milliseconds: performance.now() - this.#startTime });
  }
}

type Tally = Map<string, { calls: number; milliseconds: number }>;

/** Prints the total time in each hook and each kernel. */
export class SimpleProfiler extends Profiler {
  static readonly options = z.strictObject({
    rows: z.int().min(1).default(15).describe("How many hooks, and how many kernels, to list"),
  });
  readonly #rows: number;
  readonly #tallies: Record<Span["category"], Tally> = { hook: new Map(), kernel: new Map() };

  constructor(options?: z.input<typeof SimpleProfiler.options>) {
    super();
    this.#rows = parseOptions("SimpleProfiler", SimpleProfiler.options, options).rows;
  }

  protected record({ name, category, duration }: Span): void {
    const { calls = 0, milliseconds = 0 } = this.#tallies[category].get(name) ?? {};
    this.#tallies[category].set(name, { calls: calls + 1, milliseconds: milliseconds + duration });
  }

  protected report({ stage, milliseconds: total }: ProfiledRun): string {
    const line = (name: string, ...cells: string[]) =>
      name.padEnd(44) + cells.map((cell) => cell.padStart(11)).join("");
    const lines = [`Profile of ${stage}: ${total.toFixed(0)} ms. Kernels run inside hooks, so the two tables overlap.`];
    for (const [category, tally] of Object.entries(this.#tallies)) {
      lines.push("", line(category, "calls", "mean ms", "total ms", "share"));
      const slowest = [...tally].sort(([, a], [, b]) => b.milliseconds - a.milliseconds).slice(0, this.#rows);
      for (const [name, { calls, milliseconds }] of slowest) {
        const share = `${((100 * milliseconds) / total).toFixed(1)}%`;
        lines.push(line(name, String(calls), (milliseconds / calls).toFixed(3), milliseconds.toFixed(1), share));
      }
      tally.clear();
    }
    return lines.join("\n");
  }
}

/** Writes a Chrome trace of hooks and kernels, for Perfetto or chrome://tracing. The times are the CPU's, not a Gaudi's. */
export class HPUProfiler extends Profiler {
  static readonly options = z.strictObject({
    dirpath: z.string().optional().meta({ path: true }).describe("Folder for the trace; the run's folder by default"),
    filename: z
      .string()
      .regex(/^[^/\\]+$/, "expected a name without a folder")
      .default("trace")
      .describe("The trace is written to <stage>-<filename>.json"),
    maxEvents: z.int().min(1).max(2_000_000).default(200_000).describe("Later events are left out of the trace"),
  });
  readonly #settings: z.output<typeof HPUProfiler.options>;
  #spans: Span[] = [];
  #dropped = 0;

  constructor(options?: z.input<typeof HPUProfiler.options>) {
    super();
    this.#settings = parseOptions("HPUProfiler", HPUProfiler.options, options);
  }

  protected record(span: Span): void {
    if (this.#spans.length < this.#settings.maxEvents) this.#spans.push(span);
    else this.#dropped++;
  }

  protected report({ stage, logDir }: ProfiledRun): string {
    const microseconds = (milliseconds: number) => Math.round(milliseconds * 1e6) / 1e3;
    const traceEvents = this.#spans.map(({ name, category, start, duration }) => ({
      name,
      cat: category,
      ph: "X",
      ts: microseconds(start),
      dur: microseconds(duration),
      pid: process.pid,
      tid: 0,
    }));
    const folder = this.#settings.dirpath ?? logDir();
    const path = join(folder, `${stage}-${this.#settings.filename}.json`);
    mkdirSync(folder, { recursive: true });
    writeFileAtomic(path, JSON.stringify({ traceEvents, displayTimeUnit: "ms" }));
    const omission =
      this.#dropped > 0 ? ` It leaves out the last ${this.#dropped} events; raise maxEvents to keep them.` : "";
    this.#spans = [];
    this.#dropped = 0;
    return `Wrote a Chrome trace of the CPU's work to ${path}.${omission}`;
  }
}
