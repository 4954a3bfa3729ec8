/** The one owner of a checkpoint's state: it walks the lists in parts.ts, to save and to load. */
import * as tf from "@tensorflow/tfjs";
import { BYTES_PER_VALUE, storageOf } from "../../backend/index.js";
import type { DataModule } from "../../data/index.js";
import type { TensorReader } from "../../io/safetensors.js";
import type { Module } from "../../nn/index.js";
import { SingleDeviceStrategy } from "../../strategies/single-device.js";
import type { Strategy } from "../../strategies/strategy.js";
import { messageOf, UsageError, warnOnce } from "../../support/errors.js";
import type { State } from "../../support/state.js";
import type { Trainer } from "../trainer.js";
import { weightsOfBase } from "./base.js";
import { type Checkpoint, CheckpointIO } from "./checkpoint-io.js";
import { type DataRecord, kindOf, trainedWith } from "./fitted.js";
import { FIT_PARTS, MODEL_PARTS, refuseChanges, RUN_PARTS } from "./parts.js";
import type { FitContext, ModelContext, Part, RunContext } from "./parts.js";
import { describeChanges, type SettingsByOwner, settingsOf } from "./settings.js";
import { slicedReader } from "./sliced-reading.js";

type Parts<Context> = Record<string, Part<Context>>;

function saveParts<Context>(parts: Parts<Context>, context: Context): State {
  const saved = Object.entries(parts).map(([key, part]) => [key, part.save(context)]);
  return Object.fromEntries(saved.filter(([, value]) => value !== undefined));
}

function parsePart<Saved>(state: State | undefined, key: string, { schema }: Part<never, Saved>): Saved | undefined {
  const result = schema.safeParse(state?.[key]);
  if (result.success) return result.data;
  throw new UsageError(`Its training state is damaged at "${[key, ...result.error.issues[0].path].join(".")}".`);
}

const holdsModelOnly = (state: State | undefined) =>
  !state || ("settings" in state && Object.keys(state).every((key) => key in MODEL_PARTS));

/** The present state of a Trainer. It borrows live tensors, so it must be stored before training goes on. */
export function captureCheckpoint(trainer: Trainer, options: { weightsOnly: boolean; withBase: boolean }): Checkpoint {
  const { module, strategy } = trainer;
  const optimization = options.weightsOnly ? undefined : trainer.optimization;
  if (!module) throw new UsageError("There is nothing to save yet. Call saveCheckpoint() during or after a fit.");
  if (optimization?.isStepping) {
    throw new UsageError(
      "A checkpoint from the middle of an optimizer step would lose that step. Save in onTrainBatchEnd instead.",
    );
  }
  const all = Object.entries(strategy.fullModuleState(module));
  const context = { trainer, module, notify: warnOnce, withBase: options.withBase };
  const state = optimization
    ? saveParts<FitContext>({ ...MODEL_PARTS, ...FIT_PARTS, ...RUN_PARTS }, { ...context, optimization })
    : saveParts(MODEL_PARTS, context);
  const bases = parsePart(state, "base", MODEL_PARTS.base) ?? [];
  const weights = all.filter(([name]) => !bases.some((base) => Object.hasOwn(base.weights, name)));
  return { weights: Object.fromEntries(weights), state };
}

/** Gives a data module what the one in training learned. Returns a check of its settings, to run after its `setup`. */
export function adoptTrainingData(record: DataRecord, datamodule: DataModule, notify = warnOnce): () => void {
  const kind = kindOf(datamodule);
  if (kind !== record.kind) {
    if (record.fitted)
      notify(`The model was trained with ${record.kind}. This ${kind} must prepare its data the same way.`);
    return () => {};
  }
  if (record.fitted) datamodule.loadFittedState?.(structuredClone(record.fitted));
  return () => {
    const settings = settingsOf(datamodule, "savedSettings");
    if (record.settings && settings) refuseChanges(kind, describeChanges({ "": record.settings }, { "": settings }));
  };
}

function noteRounding(weights: Checkpoint["weights"], { module, notify }: ModelContext): void {
  for (const [name, variable] of Object.entries(module.stateDict())) {
    const [saved, own] = [weights[name] && storageOf(weights[name]), storageOf(variable)];
    if (!saved || saved === own || BYTES_PER_VALUE[own] !== 2) continue;
    notify(
      `The checkpoint has ${saved} weights, which this model rounds to ${own}. For the same results, leave dtype out.`,
    );
  }
}

/** A checkpoint file. Opening it reads only what describes the model and its data; the tensors wait for a `load` method. */
export class OpenCheckpoint {
  /** `savedSettings()` of the model, under "", and of its parts, under their paths. Empty in format 1. */
  readonly settings: SettingsByOwner;
  /** `fittedState()` of the model and of its parts, likewise. */
  readonly fitted: SettingsByOwner;
  /** The settings and the fitted state of the data module that the model was trained with. */
  readonly datamodule: DataRecord | undefined;
  /** 1 for a file that does not describe its model, as plain weights do not either. */
  readonly version: 1 | 2;
  readonly #fittedAlready = new WeakSet<Module>();

  constructor(
    readonly path: string,
    private readonly io = new CheckpointIO(),
  ) {
    const skipTensor = () => tf.scalar(0);
    [this.settings, this.fitted, this.datamodule, this.version] = this.#read(
      skipTensor,
      ({ state }) =>
        [
          parsePart(state, "settings", MODEL_PARTS.settings) ?? {},
          parsePart(state, "fitted", MODEL_PARTS.fitted) ?? {},
          parsePart(state, "datamodule", MODEL_PARTS.datamodule),
          state && "settings" in state ? 2 : 1,
        ] as const,
    );
  }

  /** Serves each part of the module once, so it can be called before `setup` and again for what `setup` built. */
  loadFittedState(module: Module): void {
    for (const [path, part] of module.namedModules()) {
      if (!Object.hasOwn(this.fitted, path) || this.#fittedAlready.has(part)) continue;
      this.#fittedAlready.add(part);
      this.explaining(() => part.loadFittedState?.(structuredClone(this.fitted[path])));
    }
  }

  /** Checks the module's settings, and gives it the fitted state and the weights. It needs no Trainer. */
  loadModel(module: Module): void {
    this.#load({ module, notify: warnOnce }, new SingleDeviceStrategy(), () => MODEL_PARTS);
  }

  /** For validate, test and predict: the model, and the FP8 scales that go with it. */
  loadForEvaluation(context: RunContext): void {
    this.#load(context, context.trainer.strategy, (state) => ({
      ...MODEL_PARTS,
      ...(holdsModelOnly(state) ? {} : RUN_PARTS),
    }));
  }

  /** Puts a fit back where the checkpoint left it. */
  resume(context: FitContext): void {
    this.#load(context, context.trainer.strategy, (state) => {
      if (!holdsModelOnly(state)) return { ...MODEL_PARTS, ...FIT_PARTS, ...RUN_PARTS };
      throw new UsageError(
        "It holds weights only, so a fit cannot resume from it. Load them into the model and start a new fit.",
      );
    });
  }

  /** Names this file in any error of `work`. */
  explaining<T>(work: () => T): T {
    try {
      return work();
    } catch (error) {
      throw new UsageError(`Cannot use the checkpoint ${this.path}. ${messageOf(error)}`, { cause: error });
    }
  }

  #load<Context extends ModelContext>(context: Context, strategy: Strategy, choose: (state?: State) => Parts<Context>) {
    const { module } = context;
    this.loadFittedState(module);
    this.#read(slicedReader(module), ({ weights, state }) => {
      const parts = Object.entries(choose(state))
        .map(([key, part]) => ({ part, saved: parsePart(state, key, part) }))
        .filter(({ saved }) => saved !== undefined);
      for (const { part, saved } of parts) part.check?.(saved, context);
      for (const { part, saved } of parts) part.prepare?.(saved, context);
      noteRounding(weights, context);
      tf.tidy(() => {
        const bases = parsePart(state, "base", MODEL_PARTS.base) ?? [];
        const leftOut = bases.flatMap((base) => weightsOfBase(base, module, context.notify));
        strategy.loadModuleState(module, { ...Object.fromEntries(leftOut), ...weights });
      });
      for (const { part, saved } of parts) part.load?.(saved, context);
      trainedWith.set(module, this.datamodule);
    });
  }

  #read<T>(read: TensorReader, use: (checkpoint: Checkpoint) => T): T {
    // The tidy scope ends before `use`, so that the copies which callbacks make of their tensors live on.
    const loaded = tf.tidy(() => this.io.loadCheckpoint(this.path, read) as unknown as tf.TensorContainer);
    try {
      return this.explaining(() => use(loaded as unknown as Checkpoint));
    } finally {
      tf.dispose(loaded);
    }
  }
}
