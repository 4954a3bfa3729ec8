/** Everything that a checkpoint holds beside the weights. Each part says how it is saved, checked and loaded. */
import * as tf from "@tensorflow/tfjs";
import { z } from "zod";
import type { Module } from "../../nn/index.js";
import { listNames } from "../../nn/names.js";
import { loadRecurrentStates, recurrentStates } from "../../nn/recurrent-state.js";
import { makeMasterWeight } from "../../optim/master-weights.js";
import { UsageError } from "../../support/errors.js";
import { isStateful, type State, type Stateful } from "../../support/state.js";
import type { Callback } from "../callback.js";
import type { Optimization } from "../loops/optimization.js";
import { progressSchema } from "../progress.js";
import type { Trainer } from "../trainer.js";
import { basesSchema, findBases } from "./base.js";
import { dataPositionSchema, loadDataPosition, saveDataPosition } from "./data-position.js";
import { dataRecordSchema, fittedStatesOf, trainedWith } from "./fitted.js";
import { byOwnerSchema, describeChanges, modelSettings, settingsOf, stateSchema } from "./settings.js";
import { switchesSchema } from "./switches.js";

export interface ModelContext {
  module: Module;
  notify(message: string): void;
  /** Save the pretrained weights under adapters too. */
  withBase?: boolean;
}
export type RunContext = ModelContext & { trainer: Trainer };
export type FitContext = RunContext & { optimization: Optimization };

export interface Part<Context, Saved = unknown> {
  /** Optional if format 1 lacks the part. */
  schema: z.ZodType<Saved | undefined>;
  save(context: Context): Saved | undefined;
  /** Runs before anything is changed, and throws if the part does not fit. */
  check?(saved: Saved, context: Context): void;
  /** Runs after every check, and before the weights are loaded. */
  prepare?(saved: Saved, context: Context): void;
  load?(saved: Saved, context: Context): void;
}

const partFor =
  <Context>() =>
  <Saved>(part: Part<Context, Saved>) =>
    part;
const [modelPart, runPart, fitPart] = [partFor<ModelContext>(), partFor<RunContext>(), partFor<FitContext>()];

export function refuseChanges(owner: string, changes: string[]): void {
  if (changes.length === 0) return;
  throw new UsageError(
    `The weights were trained with other settings of ${owner}: ${listNames(changes, 4)}. Use the settings that they were trained with.`,
  );
}

/** In every checkpoint, also one of weights alone. They hold no tensors. */
export const MODEL_PARTS = {
  settings: modelPart({
    schema: byOwnerSchema.optional(),
    save: ({ module }) => modelSettings(module, "savedSettings"),
    check: (saved, { module }) =>
      refuseChanges(module.constructor.name, describeChanges(saved, modelSettings(module, "savedSettings"))),
  }),
  // `OpenCheckpoint` loads this one with the weights.
  base: modelPart({
    schema: basesSchema.optional(),
    save: ({ module, withBase }) => (withBase ? undefined : findBases(module)),
  }),
  // These two are needed before `setup`, so `OpenCheckpoint` hands them out itself.
  fitted: modelPart({ schema: byOwnerSchema.optional(), save: ({ module }) => fittedStatesOf(module) }),
  datamodule: modelPart({ schema: dataRecordSchema.optional(), save: ({ module }) => trainedWith.get(module) }),
};

/** In a full checkpoint, and restored for evaluation too. */
export const RUN_PARTS = {
  recurrent: runPart({
    schema: z.record(z.string(), z.array(z.custom<tf.Tensor>((value) => value instanceof tf.Tensor))).optional(),
    // On several ranks, each has the state of its own batches.
    save: ({ trainer, module }) => (trainer.worldSize === 1 ? recurrentStates(module) : undefined),
    load: (saved, { module }) => loadRecurrentStates(module, saved),
  }),
  precision: runPart({
    schema: z.object({ name: z.string(), state: stateSchema }),
    save: ({ trainer: { precisionPlugin: plugin } }) => ({ name: plugin.precision, state: plugin.stateDict() }),
    load({ name, state }, { trainer: { precisionPlugin: plugin }, notify }) {
      plugin.loadStateDict(state);
      if (name === plugin.precision) return;
      notify(`The checkpoint was trained in ${name}, and this run uses ${plugin.precision}.`);
    },
  }),
};

/** The callbacks that have state, by a key that is the same in another process. */
function statefulCallbacks(callbacks: readonly Callback[]): Map<string, Stateful> {
  const byKey = new Map<string, Stateful>();
  for (const callback of callbacks.filter(isStateful)) {
    let key = callback.stateKey;
    for (let repeat = 2; byKey.has(key); repeat++) key = `${callback.stateKey}#${repeat}`;
    byKey.set(key, callback);
  }
  return byKey;
}

/** What may be changed on purpose when a fit resumes. */
function trainingSettings({ trainer, module, optimization }: FitContext) {
  const { accumulateGradBatches, gradientClipVal, gradientClipAlgorithm } = trainer.settings;
  const classWeight = optimization.classWeight ?? null;
  const owners = [
    ["optimizer", optimization.optimizer] as const,
    ...trainer.schedulers.map((scheduler) => [scheduler.constructor.name, scheduler] as const),
    ...Object.entries(trainer.trainingData.sources),
  ];
  const states = owners.map(([name, owner]) => [name, settingsOf(owner, "trainingSettings")]);
  return {
    model: modelSettings(module, "trainingSettings"),
    run: {
      numerics: { device: trainer.accelerator.profile.name },
      trainer: { accumulateGradBatches, gradientClipVal: gradientClipVal || null, gradientClipAlgorithm, classWeight },
      ...(Object.fromEntries(states.filter(([, state]) => state)) as Record<string, State>),
    },
  };
}

/** What a fit needs to resume, in the order of loading. */
export const FIT_PARTS = {
  progress: fitPart({
    schema: progressSchema,
    save: ({ trainer }) => progressSchema.parse(trainer.progress),
    load: (saved, { trainer }) => trainer.progress.loadStateDict(saved),
  }),
  metrics: fitPart({
    schema: stateSchema,
    save: ({ trainer }) => trainer.metrics.stateDict(),
    load: (saved, { trainer }) => trainer.metrics.loadStateDict(saved),
  }),
  trainingSettings: fitPart({
    schema: z.object({ model: byOwnerSchema, run: byOwnerSchema }).optional(),
    save: trainingSettings,
    load(saved, context) {
      const { model, run } = trainingSettings(context);
      const changes = [...describeChanges(saved.run, run), ...describeChanges(saved.model, model)];
      if (changes.length > 0) context.notify(`The fit resumes with other settings: ${listNames(changes, 6)}.`);
    },
  }),
  switches: fitPart({
    schema: switchesSchema.optional(),
    save: ({ optimization }) => optimization.switches.save(),
    prepare: (saved, { optimization }) => optimization.switches.load(saved),
  }),
  optimizers: fitPart({
    schema: z.tuple([stateSchema]),
    save: ({ trainer, optimization }): [State] => [trainer.strategy.fullOptimizerState(optimization.optimizer)],
    // A weight that has trained is float32 in the file, also if it is 16-bit and frozen when a fit starts.
    prepare([saved], { optimization: { optimizer } }) {
      for (const [name, parameter] of optimizer.namedParameters()) {
        if (Object.hasOwn(Object(saved.parameters), name) && !parameter.trainable) makeMasterWeight(parameter);
      }
    },
    load: ([saved], { trainer, optimization }) => trainer.strategy.loadOptimizerState(optimization.optimizer, saved),
  }),
  schedulers: fitPart({
    schema: z.array(stateSchema),
    save: ({ trainer }) => trainer.schedulers.map((scheduler) => scheduler.stateDict()),
    check(saved, { trainer: { schedulers } }) {
      if (saved.length === schedulers.length) return;
      throw new UsageError(
        `It has ${saved.length} learning-rate schedulers and this run has ${schedulers.length}. Resume with the same ones.`,
      );
    },
    load: (saved, { trainer }) => trainer.schedulers.forEach((scheduler, at) => scheduler.loadStateDict(saved[at])),
  }),
  gradients: fitPart({
    schema: stateSchema,
    save: ({ trainer, module, optimization }) =>
      optimization.window.stateDict(module.namedParameters(), trainer.strategy),
    load: (saved, { trainer, module, optimization }) =>
      optimization.window.loadStateDict(saved, module.namedParameters(), trainer.strategy),
  }),
  data: fitPart({ schema: dataPositionSchema, save: saveDataPosition, load: loadDataPosition }),
  callbacks: fitPart({
    schema: byOwnerSchema,
    save: ({ trainer }) =>
      Object.fromEntries([...statefulCallbacks(trainer.callbacks)].map(([key, part]) => [key, part.stateDict()])),
    load(saved, { trainer, notify }) {
      const callbacks = statefulCallbacks(trainer.callbacks);
      for (const [key, state] of Object.entries(saved)) {
        const callback = callbacks.get(key);
        if (callback) callback.loadStateDict(state);
        else notify(`The checkpoint has state for the callback ${key}, which this run does not use.`);
      }
    },
  }),
};
