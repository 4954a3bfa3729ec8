import * as tf from "@tensorflow/tfjs";
import { explainOutOfMemory } from "../backend/out-of-memory.js";
import { recomputeActivations } from "../nn/recompute.js";
import { checkSplitFits } from "../strategies/tensor-parallel.js";
import { UsageError } from "../support/errors.js";
import { isStateful } from "../support/state.js";
import type { Callback } from "./callback.js";
import { resolveCheckpointPath } from "./checkpoints/checkpoint-path.js";
import { adoptTrainingData, OpenCheckpoint } from "./checkpoints/checkpoint.js";
import { trainedWith } from "./checkpoints/fitted.js";
import { BatchReader, type DataSource } from "./data-source.js";
import type { EventDetails, EventName, Stage } from "./events.js";
import { FallbackWatch } from "./fallback-watch.js";
import { hookName, warnOfUncalledMethods, warnOfUnknownHooks } from "./hook-names.js";
import { Interruption } from "./interruption.js";
import type { Logger } from "./loggers/logger.js";
import { drawRunSeed } from "./random.js";
import { LOADERS, type Request, type Split } from "./request.js";
import { setUpInOrder } from "./set-up.js";
import { describeIgnoredArguments } from "./stock-arguments.js";
import type { Trainer } from "./trainer.js";
import type { TrainingModule } from "./training-module.js";

const SPLITS = {
  train: { noun: "training", limit: "limitTrainBatches" },
  val: { noun: "validation", limit: "limitValBatches" },
  test: { noun: "test", limit: "limitTestBatches" },
  predict: { noun: "prediction", limit: "limitPredictBatches" },
} as const;

type Hook = { label: string; call: (event: object) => unknown };

/** One call of fit, validate, test or predict: what its loops share, and what must be undone when it ends. */
export class Run {
  readonly interruption: Interruption;
  readonly fallbacks = new FallbackWatch();
  /** Keys the random numbers of every batch. A resumed fit takes its checkpoint's. */
  seed = drawRunSeed();
  /** Whether this fit has validation data. */
  validates = false;
  /** What `ckptPath` names. */
  checkpoint: OpenCheckpoint | undefined;
  /** The steps whose use of a batch has been checked. */
  readonly checkedSteps = new Set<string>();
  readonly #undo: (() => void)[] = [];
  readonly #notices = new Set<string>();
  readonly #hooks = new Map<EventName, Hook[]>();
  readonly #openLoggers: Logger[] = [];

  constructor(
    readonly trainer: Trainer,
    readonly module: TrainingModule<unknown>,
    readonly stage: Stage,
    readonly request: Request,
  ) {
    this.interruption = new Interruption(request.signal);
  }

  async execute<Result>(loop: (run: Run) => Promise<Result>): Promise<Result> {
    const { trainer, stage } = this;
    this.interruption.listen();
    trainer.metrics.isRunning = true;
    try {
      await this.#setUp();
      const result = await loop(this);
      this.flushMetrics();
      this.fallbacks.warn();
      await trainer.precisionPlugin.finishRun();
      return result;
    } catch (thrown) {
      const error = explainOutOfMemory(thrown);
      trainer.strategy.announceError?.(error);
      await this.emit("exception", { error });
      throw error;
    } finally {
      try {
        await this.emit("teardown", { stage });
      } finally {
        this.#tearDown();
      }
    }
  }

  /** Tells the module, the listeners and then the callbacks, waiting for each hook that is async. */
  async emit<Name extends EventName>(name: Name, details: EventDetails[Name]): Promise<void> {
    const event = { ...details, trainer: this.trainer, module: this.module };
    for (const { label, call } of this.#hooksFor(name)) {
      const result = this.timed(label, () => call(event));
      if (result instanceof Promise) await result;
    }
  }

  timed<T>(label: string, work: () => T): T {
    return this.trainer.profiler ? this.trainer.profiler.profile(label, work) : work();
  }

  readonly notify = (message: string): void => {
    if (this.trainer.isGlobalZero && !this.#notices.has(message)) console.error(message);
    this.#notices.add(message);
  };

  /** `undo` runs when this call ends, however it ends. */
  atEnd(undo: () => void): void {
    this.#undo.push(undo);
  }

  /** Whether a signal has reached any rank. */
  checkInterrupted(): boolean {
    return (this.trainer.interrupted ||= this.trainer.strategy.agreeToStop(this.interruption.requested));
  }

  /** The number of this rank's batch of a turn, counting those of all ranks. It keys the batch's random numbers. */
  positionOf(turn: number): number {
    const { rank, size } = this.trainer.strategy.dataGroup;
    return turn * size + rank;
  }

  source(split: Split): DataSource | undefined {
    const { datamodule } = this.request;
    return this.request[split] ?? datamodule?.[LOADERS[split]]() ?? this.module[LOADERS[split]]?.();
  }

  reader(split: Split, source = this.source(split)): BatchReader {
    const { noun, limit } = SPLITS[split];
    if (!source) {
      const fix = split === "test" ? "With TextData or CSVData, set testShare above 0." : "Return batches from it.";
      throw new UsageError(
        `The ${this.request.datamodule ? "data module" : "model"} has no ${noun} data: its ${LOADERS[split]}() gives nothing. ${fix}`,
      );
    }
    const { strategy, settings } = this.trainer;
    this.#shareState(source);
    const sharing = { strategy, isDealt: settings.useDistributedSampler };
    return new BatchReader(source, noun, limit, settings[limit], sharing);
  }

  /** Ranks that read the same data must shuffle it alike, seeded or not. */
  #shareState(data: unknown): void {
    const { strategy, settings } = this.trainer;
    if (strategy.worldSize === 1 || !isStateful(data)) return;
    const own = data.stateDict();
    const states = strategy.allGather(
      "sharing the data's state",
      own,
      settings.useDistributedSampler ? "world" : "tensor",
    );
    if (states[0] !== own) data.loadStateDict(states[0]);
    tf.dispose(states.filter((state) => state !== own) as tf.TensorContainer);
  }

  async #meetRanks(): Promise<string | undefined> {
    const { trainer, stage } = this;
    const { strategy, settings, precisionPlugin } = trainer;
    const description = await strategy.launch?.();
    const isAlone = strategy.worldSize === 1;
    precisionPlugin.gatherFromRanks = isAlone ? undefined : (value) => strategy.allGather("agreeing on scales", value);
    [this.seed] = strategy.allGather(`the start of ${stage}`, this.seed);
    const writesFiles = settings.logger !== false || (stage === "fit" && settings.enableCheckpointing);
    if (!isAlone && strategy.allGather("deciding on a folder", writesFiles)[0]) trainer.shareLogDir();
    return description;
  }

  openLoggers(resumedAtStep?: number): void {
    for (const logger of this.trainer.loggers) {
      logger.setup({ logDir: this.trainer.logDir, resumedAtStep });
      this.#openLoggers.push(logger);
    }
  }

  /** Writes what has been logged since the last call as one row. */
  flushMetrics(): void {
    const row = this.trainer.metrics.takeRow();
    if (!row) return;
    const { currentEpoch, globalStep } = this.trainer;
    for (const logger of this.#openLoggers) logger.logMetrics({ epoch: currentEpoch, ...row }, globalStep);
  }

  flushLoggers(): void {
    for (const logger of this.#openLoggers) logger.flush();
  }

  async #setUp(): Promise<void> {
    const { trainer, module, stage } = this;
    const { accelerator, precisionPlugin } = trainer;
    warnOfUnknownHooks([module, ...trainer.callbacks], trainer.eventNames().map(String));
    warnOfUncalledMethods(module, this.request.datamodule, trainer.callbacks);
    module.attachTrainer(trainer);
    accelerator.setup();
    const ranks = await this.#meetRanks();
    await this.#setUpModuleAndData();
    this.notify(`Trencadis: ${precisionPlugin.precision} on ${accelerator.describe()}`);
    if (ranks) this.notify(`Strategy: ${ranks}`);
    checkSplitFits(module, trainer.strategy);
    trainer.strategy.setupModule?.(module);
    for (const notice of precisionPlugin.setup(module, accelerator.profile)) this.notify(notice);
    const { activationCheckpointing } = trainer.settings;
    if (activationCheckpointing && stage === "fit")
      this.atEnd(recomputeActivations(module, activationCheckpointing).undo);
    for (const notice of describeIgnoredArguments(module)) this.notify(notice);
    trainer.profiler?.startRun();
    await this.emit("setup", { stage });
  }

  async #setUpModuleAndData(): Promise<void> {
    const { trainer, module, stage } = this;
    const { datamodule, ckptPath } = this.request;
    if (ckptPath !== undefined) {
      this.checkpoint = new OpenCheckpoint(resolveCheckpointPath(trainer, ckptPath), trainer.checkpointIO);
      this.checkpoint.loadFittedState(module);
    }
    const { checkpoint } = this;
    // A new fit learns from its own data. Everything else must see the data as the weights did.
    const record = checkpoint ? checkpoint.datamodule : stage === "fit" ? undefined : trainedWith.get(module);
    const explaining = <T>(work: () => T) => (checkpoint ? checkpoint.explaining(work) : work());
    const checkData = record && datamodule && explaining(() => adoptTrainingData(record, datamodule, this.notify));
    const afterData = () => {
      this.#shareState(datamodule);
      if (checkData) explaining(checkData);
    };
    await setUpInOrder(module, datamodule, stage, {
      checkpointVersion: checkpoint?.version,
      notify: this.notify,
      afterData,
    });
  }

  #tearDown(): void {
    const { trainer } = this;
    for (const undo of this.#undo.splice(0).reverse()) undo();
    this.interruption.stopListening();
    trainer.metrics.isRunning = false;
    const report = trainer.profiler?.endRun({ stage: this.stage, logDir: () => trainer.logDir });
    if (report) this.notify(report);
    for (const logger of this.#openLoggers.splice(0)) logger.close();
    trainer.strategy.teardown?.();
    trainer.accelerator.teardown();
  }

  #hooksFor(name: EventName): Hook[] {
    let hooks = this.#hooks.get(name);
    if (hooks) return hooks;
    const method = hookName(name);
    const hookOf = (owner: Callback | TrainingModule<unknown>): Hook[] => {
      const hook: unknown = Reflect.get(owner, method);
      return typeof hook === "function"
        ? [{ label: `${owner.constructor.name}.${method}`, call: hook.bind(owner) }]
        : [];
    };
    const emit = this.trainer.emit.bind(this.trainer) as (name: EventName, event: object) => boolean;
    const listeners: Hook = { label: "event listeners", call: (event) => emit(name, event) };
    hooks = [...hookOf(this.module), listeners, ...this.trainer.callbacks.flatMap(hookOf)];
    this.#hooks.set(name, hooks);
    return hooks;
  }
}
