import * as tf from "@tensorflow/tfjs";
import { z } from "zod";
import { messageOf, UsageError } from "../../support/errors.js";
import type { State } from "../../support/state.js";
import { defaultCallbacks } from "../assemble.js";
import type { Optimization } from "../loops/optimization.js";
import { progressSchema } from "../progress.js";
import { findLastCheckpoint, lastCheckpointIn } from "../run-folder.js";
import type { Run } from "../run.js";
import { extentOf, statefulCallbacks } from "./capture.js";
import type { Checkpoint } from "./checkpoint-io.js";
import { slicedReader } from "./sliced-reading.js";

const state = z.custom<State>((value) => typeof value === "object" && value !== null);
const savedFit = z.object({
  progress: progressSchema,
  metrics: state,
  optimizers: z.tuple([state]),
  schedulers: z.array(state),
  gradients: state,
  precision: z.object({ name: z.string(), state }),
  callbacks: z.record(z.string(), state),
  data: z.object({
    batchesPerEpoch: z.int().nullable(),
    sourceBatches: z.int().nullable().default(null),
    stride: z.int().positive().default(1),
    states: z.record(z.string(), state),
  }),
});
type SavedFit = z.output<typeof savedFit>;

function resolvePath({ trainer }: Run, ckptPath: string): string {
  if (ckptPath === "last") {
    const { defaultRootDir } = trainer.settings;
    const last = trainer.lastCheckpointPath ?? findLastCheckpoint(defaultRootDir);
    if (last) return last;
    throw new UsageError(
      `ckptPath is "last", but no run in "${defaultRootDir}" has checkpoints/last.safetensors. Give a path.`,
    );
  }
  if (ckptPath !== "best") return lastCheckpointIn(ckptPath) ?? ckptPath;
  const { ModelCheckpoint } = defaultCallbacks;
  for (const callback of trainer.callbacks) {
    if (ModelCheckpoint && callback instanceof ModelCheckpoint && callback.bestModelPath) return callback.bestModelPath;
  }
  throw new UsageError(
    'ckptPath is "best", but no ModelCheckpoint of this Trainer has saved a best model. Give a path.',
  );
}

function withCheckpoint(run: Run, use: (checkpoint: Checkpoint, path: string) => void): boolean {
  if (run.request.ckptPath === undefined) return false;
  const path = resolvePath(run, run.request.ckptPath);
  const read = slicedReader(run.module);
  // The tidy scope ends before `use`, so that the copies which callbacks make of their tensors live on.
  const loaded = tf.tidy(() => run.trainer.checkpointIO.loadCheckpoint(path, read) as unknown as tf.TensorContainer);
  try {
    use(loaded as unknown as Checkpoint, path);
  } catch (error) {
    throw new UsageError(`Cannot use the checkpoint ${path}. ${messageOf(error)}`, { cause: error });
  } finally {
    tf.dispose(loaded);
  }
  return true;
}

function parseSavedFit(saved: State | undefined): SavedFit {
  if (!saved) {
    throw new UsageError(
      "It holds weights only, so a fit cannot resume from it. Load them into the model and start a new fit.",
    );
  }
  const result = savedFit.safeParse(saved);
  if (result.success) return result.data;
  throw new UsageError(`Its training state is damaged at "${result.error.issues[0].path.join(".")}".`);
}

function restorePrecision(run: Run, saved: SavedFit["precision"]): void {
  const { precisionPlugin } = run.trainer;
  precisionPlugin.loadStateDict(saved.state);
  if (saved.name === precisionPlugin.precision) return;
  run.notify(`The checkpoint was trained in ${saved.name}, and this run uses ${precisionPlugin.precision}.`);
}

/** For validate, test and predict: the weights, and the FP8 scales that go with them. */
export function restoreWeights(run: Run): void {
  withCheckpoint(run, ({ weights, state }) => {
    run.trainer.strategy.loadModuleState(run.module, weights);
    if (state) restorePrecision(run, parseSavedFit(state).precision);
  });
}

function restoreData(run: Run, { data, progress }: SavedFit): void {
  const { reader, stateful } = run.trainer.trainingData;
  const { batchesPerEpoch, sourceBatches, stride } = extentOf(reader);
  for (const [key, part] of stateful) if (data.states[key]) part.loadStateDict(data.states[key]);
  if (data.stride !== stride && data.sourceBatches === sourceBatches && !progress.epochFinished) {
    // The same batches are now dealt to another number of ranks.
    const done = Math.min(progress.batchesDone * data.stride + progress.readAhead, sourceBatches ?? Infinity);
    const turns = done === sourceBatches ? Math.ceil(done / stride) : Math.floor(done / stride);
    Object.assign(run.trainer.progress, { batchesDone: turns, readAhead: Math.max(0, done - turns * stride) });
    return;
  }
  if (data.batchesPerEpoch === batchesPerEpoch || progress.epochFinished) return;
  run.notify(
    `An epoch had ${data.batchesPerEpoch ?? "an unknown number of"} batches and now has ${batchesPerEpoch ?? "an unknown number"}. ` +
      `This one goes on after batch ${progress.batchesDone}, so it may repeat or miss samples.`,
  );
}

function restoreCallbacks(run: Run, saved: SavedFit["callbacks"]): void {
  const callbacks = statefulCallbacks(run.trainer.callbacks);
  for (const [key, callbackState] of Object.entries(saved)) {
    const callback = callbacks.get(key);
    if (callback) callback.loadStateDict(callbackState);
    else run.notify(`The checkpoint has state for the callback ${key}, which this run does not use.`);
  }
}

/** Puts a fit back where its checkpoint left it. Returns false if the fit has no checkpoint to resume from. */
export function resumeFit(run: Run, { optimizer, window }: Optimization): boolean {
  const { trainer, module } = run;
  return withCheckpoint(run, ({ weights, state }, path) => {
    const saved = parseSavedFit(state);
    if (saved.schedulers.length !== trainer.schedulers.length) {
      throw new UsageError(
        `It has ${saved.schedulers.length} learning-rate schedulers and this run has ${trainer.schedulers.length}. Resume with the same ones.`,
      );
    }
    trainer.strategy.loadModuleState(module, weights);
    trainer.strategy.loadOptimizerState(optimizer, saved.optimizers[0]);
    trainer.schedulers.forEach((scheduler, index) => scheduler.loadStateDict(saved.schedulers[index]));
    window.loadStateDict(saved.gradients, module.namedParameters(), trainer.strategy);
    trainer.progress.loadStateDict(saved.progress);
    trainer.metrics.loadStateDict(saved.metrics);
    restorePrecision(run, saved.precision);
    restoreData(run, saved);
    restoreCallbacks(run, saved.callbacks);
    run.notify(`Resuming from ${path} after step ${trainer.globalStep}.`);
  });
}
