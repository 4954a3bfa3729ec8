import * as tf from "@tensorflow/tfjs";
import { z } from "zod";
import { functionalModelOf } from "../backend/layers-internals.js";
import {
  addReplayCondition,
  countReplayedSteps,
  replayReportOf,
  type ReplayReport,
} from "../backend/replay/replayer.js";
import { changeLayer, undoChange, type Method, type Part } from "../nn/changes.js";
import { Module } from "../nn/index.js";
import { UsageError } from "../support/errors.js";
import { parseOptions } from "../support/options.js";
import { interceptor } from "./intercept.js";
import { Session, type CompileReport } from "./lazy/session.js";
import { contentsOfModel } from "./model-contents.js";
import { registeredPatterns } from "./rules/registered.js";
import type { Traceable } from "./trace.js";

export const compileOptions = z.strictObject({
  fullgraph: z.boolean().default(false).describe("Fail where code would have to run eagerly, instead of warning"),
});

export type CompileOptions = z.input<typeof compileOptions>;

const MODULE_METHODS = ["forward", "trainingStep", "validationStep", "testStep", "predictStep"];

/** The latest call of each compiled thing. A stock model has one for each layer. */
const reports = new WeakMap<object, CompileReport>();

/** Runs `fn` compiled, and files the report under `owner`. */
export function runCompiled<Result>(owner: object, { fullgraph = false }: CompileOptions, fn: () => Result): Result {
  const outer = interceptor.value;
  // A trace shows the ops as they are written.
  if (outer && !(outer instanceof Session)) return fn();
  const report = outer?.report ?? { fusions: {}, graphBreaks: [] };
  const [earlier, replayedBefore] = [reports.get(owner), countReplayedSteps()];
  reports.set(owner, report);
  const result = new Session(fullgraph || (outer?.fullgraph ?? false), report).run(fn);
  // A replay repeats the fused kernels of the call that it recorded, without matching them again.
  if (earlier && countReplayedSteps() > replayedBefore) reports.set(owner, earlier);
  return result;
}

addReplayCondition(() => {
  const isCompiled = interceptor.value instanceof Session;
  return { key: isCompiled, obstacle: interceptor.value && !isCompiled ? "it is being traced" : undefined };
});
// A newer pattern may match where none did.
addReplayCondition(() => ({ key: [...registeredPatterns.values()].at(-1) }));

function compileInPlace(part: Part, methods: string[], settings: CompileOptions): void {
  undoChange(part, "compile");
  changeLayer(part, {
    kind: "compile",
    methods,
    around: (next, args) => runCompiled(part, settings, () => next(...args)),
  });
}

const layersOf = (model: tf.layers.Layer) => contentsOfModel(model).layers.map(([, layer]) => layer);

/**
 * Runs hand-written tfjs code on the fused kernels, forward and backward. A function comes back wrapped. A module or
 * a stock model is changed in place and returned, so its parameters and checkpoints stay as they are.
 */
export function compile<Subject extends Traceable>(subject: Subject, options?: CompileOptions): Subject {
  const settings = parseOptions("compile", compileOptions, options);
  if (typeof subject === "function") {
    const compiled = function (this: unknown, ...args: unknown[]): unknown {
      return runCompiled(compiled, settings, () => (subject as Method).apply(this, args));
    };
    return compiled as Traceable as Subject;
  }
  if (subject instanceof tf.layers.Layer) {
    for (const layer of layersOf(subject)) compileInPlace(layer, ["call"], settings);
  } else if (subject instanceof Module && MODULE_METHODS.some((method) => Reflect.get(subject, method))) {
    compileInPlace(subject, MODULE_METHODS, settings);
  } else {
    throw new UsageError("compile needs a function, a module with a forward or step method, or a tf.layers model.");
  }
  return subject;
}

export interface Explanation extends CompileReport {
  /** For a stock model that has trained, or a language model that has generated. */
  replay?: ReplayReport;
}

function replayReportFor(subject: Traceable): ReplayReport | undefined {
  if (typeof subject === "function") return undefined;
  const owners =
    subject instanceof Module ? subject.namedModules().map(([, part]) => part) : [functionalModelOf(subject)];
  return owners.map(replayReportOf).find(Boolean);
}

/** What was fused in the latest call of something compiled, why any of it ran eagerly, and whether it is replayed. */
export function explain(subject: Traceable): Explanation {
  const parts = subject instanceof tf.layers.Layer ? layersOf(subject) : [subject];
  const found = new Set(parts.flatMap((part) => reports.get(part) ?? []));
  const replay = replayReportFor(subject);
  if (found.size === 0 && !replay) {
    throw new UsageError(
      "explain needs something that compile() returned and that has since run, " +
        "a tf.layers model that has trained, or a language model that has generated.",
    );
  }
  const fusions = new Map<string, number>();
  for (const [name, count] of [...found].flatMap((report) => Object.entries(report.fusions))) {
    fusions.set(name, (fusions.get(name) ?? 0) + count);
  }
  return {
    fusions: Object.fromEntries(fusions),
    graphBreaks: [...new Set([...found].flatMap((report) => report.graphBreaks))],
    ...(replay && { replay: replay.declined ? { ...replay } : { steps: replay.steps } }),
  };
}
