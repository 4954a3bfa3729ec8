import { enterTrainingMode } from "../../nn/modes.js";
import { UsageError, warnOnce } from "../../support/errors.js";
import type { Described } from "../../support/state.js";
import { countBatches } from "../batch-amount.js";
import { recordData, trainedWith } from "../checkpoints/fitted.js";
import type { BatchReader } from "../data-source.js";
import type { StopReason } from "../events.js";
import { LayersModule } from "../layers-module.js";
import { toSeconds } from "../options.js";
import { checkPresetBatchSize } from "../preset.js";
import { Purpose } from "../random.js";
import type { Run } from "../run.js";
import type { Trainer } from "../trainer.js";
import { buildStockLayers } from "./build-layers.js";
import { measure, runSanityCheck } from "./evaluate.js";
import { Optimization } from "./optimization.js";
import { planSteps } from "./run-length.js";
import { requireStep } from "./steps.js";
import { trainOnBatch } from "./train-batch.js";

function openData(run: Run): { train: BatchReader; val: BatchReader | undefined } {
  const { maxEpochs = 1, maxSteps, maxTime, limitValBatches } = run.trainer.settings;
  const trainSource = run.source("train");
  checkPresetBatchSize(trainSource, run.trainer.strategy.preset);
  const train = run.reader("train", trainSource);
  const sources = { loader: trainSource as Described, datamodule: run.request.datamodule };
  run.trainer.trainingData = { reader: train, sources };
  if (train.count === 0) throw new UsageError("fit() would train nothing, because limitTrainBatches is 0. Raise it.");
  // A loader method may serve many models, so its validation data is no request to validate this one.
  const wantsValidation = limitValBatches !== 0 && (run.request.val || run.module.validationStep);
  const valSource = wantsValidation ? run.source("val") : undefined;
  const val = valSource && run.reader("val", valSource);
  if (val) requireStep(run.module, "validationStep", "Validation data");
  if (maxEpochs > 1 && !maxSteps && !maxTime && (train.isSingleUse || val?.isSingleUse)) {
    throw new UsageError(
      `A generator object can be read only once, but maxEpochs is ${maxEpochs}. Pass the generator function itself.`,
    );
  }
  return { train, val: val?.count === 0 ? undefined : val };
}

class FitLoop {
  readonly #deadline: number;
  /** Batches between validations, or undefined to validate when the epoch's data ends. */
  readonly #validationInterval: number | undefined;

  constructor(
    private readonly run: Run,
    private readonly trainer: Trainer,
    private readonly optimization: Optimization,
    private readonly train: BatchReader,
    private readonly val: BatchReader | undefined,
  ) {
    const { maxTime = Infinity, valCheckInterval } = trainer.settings;
    this.#deadline = performance.now() + 1000 * toSeconds(maxTime);
    if (!val || valCheckInterval === "100%") return;
    this.#validationInterval = countBatches("valCheckInterval", valCheckInterval, train.count);
    if (this.#validationInterval === 0) {
      throw new UsageError("valCheckInterval is 0. To train without validation, set limitValBatches to 0.");
    }
  }

  async runEpochs(): Promise<StopReason> {
    const { progress, settings } = this.trainer;
    let reason: StopReason | undefined;
    while (!reason) {
      if (progress.epochFinished) progress.startNextEpoch();
      if (progress.epoch >= (settings.maxEpochs ?? Infinity)) return "maxEpochs";
      reason = this.#reasonToStop() ?? (await this.#runEpoch());
    }
    if ((reason === "maxSteps" || reason === "maxTime") && !progress.isValidated) await this.#validate(true);
    return this.trainer.interrupted ? "interrupted" : reason;
  }

  async #runEpoch(): Promise<StopReason | undefined> {
    const { run, trainer, train } = this;
    const { progress } = trainer;
    const { epoch, batchesDone, readAhead } = progress;
    await run.emit("trainEpochStart", { epoch, batches: train.count, batchesDone });
    // A checkpoint can fall between a batch and the validation that follows it.
    if (this.#isValidationDue(false)) await this.#validate(false);

    let reason: StopReason | undefined;
    const { interruption } = run;
    const pass = { epoch, skip: batchesDone, readAhead, randomKey: [run.seed, Purpose.trainData, epoch], interruption };
    const isComplete =
      !run.checkInterrupted() &&
      (await train.forEach(pass, async (batch, batchIndex) => {
        await this.#runBatch(batch, batchIndex);
        reason = this.#reasonToStop();
        return reason === undefined || (batchIndex + 1 === train.count && reason !== "interrupted");
      }));
    if (isComplete) await this.#finishEpoch();
    else run.checkInterrupted();
    return trainer.interrupted ? "interrupted" : isComplete ? undefined : reason;
  }

  async #runBatch(batch: unknown, batchIndex: number): Promise<void> {
    const { run, optimization } = this;
    const { progress, settings } = this.trainer;
    await run.emit("trainBatchStart", { batch, batchIndex });
    const loss = trainOnBatch(run, optimization, batch, batchIndex);
    progress.batchesDone++;
    progress.readAhead = 0;
    progress.totalBatches++;
    const closesWindow =
      progress.batchesDone % settings.accumulateGradBatches === 0 || progress.batchesDone === this.train.count;
    const stepped = closesWindow && (await optimization.step(run));
    await run.emit("trainBatchEnd", { batch, batchIndex, loss, stepped });
    if (closesWindow) run.flushMetrics();
    await run.interruption.yieldTurn();
    if (this.#isValidationDue(false) && !run.checkInterrupted()) await this.#validate(false);
  }

  async #finishEpoch(): Promise<void> {
    const { run, optimization } = this;
    const { progress, metrics } = this.trainer;
    // Data of unknown length can end in the middle of an accumulation window.
    if (await optimization.step(run)) run.flushMetrics();
    if (progress.globalStep === 0)
      run.notify("trainingStep has skipped every batch so far, so nothing has been trained.");
    if (this.#isValidationDue(true)) await this.#validate(false);
    if (this.trainer.interrupted) return;
    metrics.publish(metrics.trainEpoch);
    optimization.advanceSchedules(run, "epoch");
    progress.epochFinished = true;
    await run.emit("trainEpochEnd", { epoch: progress.epoch });
    run.flushMetrics();
  }

  #isValidationDue(dataEnded: boolean): boolean {
    const { progress, settings } = this.trainer;
    if (!this.val || progress.isValidated || (progress.epoch + 1) % settings.checkValEveryNEpoch !== 0) return false;
    const interval = this.#validationInterval;
    if (interval === undefined) return dataEnded;
    const fitsInEpoch = interval <= (this.train.count ?? 0);
    const done = fitsInEpoch ? progress.batchesDone : progress.totalBatches;
    return done > 0 && done % interval === 0;
  }

  async #validate(offSchedule: boolean): Promise<void> {
    const { run, val } = this;
    const { progress } = this.trainer;
    const metrics = val && (await measure(run, "validation", val));
    if (!metrics) return;
    if (!offSchedule) progress.validatedAt = progress.totalBatches;
    await run.emit("validationEnd", { metrics, offSchedule });
    run.flushMetrics();
  }

  #reasonToStop(): StopReason | undefined {
    const { progress, settings, strategy, shouldStop } = this.trainer;
    if (this.run.checkInterrupted()) return "interrupted";
    if (progress.globalStep >= (settings.maxSteps ?? Infinity)) return "maxSteps";
    if (settings.maxTime !== undefined && strategy.agreeToStop(performance.now() >= this.#deadline)) return "maxTime";
    const mayStop = progress.epoch >= settings.minEpochs && progress.globalStep >= settings.minSteps;
    return mayStop && strategy.agreeToStop(shouldStop) ? "requested" : undefined;
  }
}

async function finish(run: Run, reason: StopReason): Promise<void> {
  const { trainer } = run;
  // Only a checkpoint that a callback writes from here on has all the work that is done.
  if (reason === "interrupted") trainer.lastCheckpointPath = undefined;
  await run.emit("fitEnd", { reason });
  if (reason !== "interrupted") return;
  const outcome = trainer.settings.enableCheckpointing
    ? `Resume from ${trainer.lastCheckpointPath ?? trainer.saveCheckpoint()}`
    : "Checkpointing is off, so nothing was saved.";
  run.notify(`Interrupted at step ${trainer.globalStep}. ${outcome}`);
}

/** The body of `trainer.fit`. */
export async function fit(run: Run): Promise<void> {
  const { trainer, module } = run;
  requireStep(module, "trainingStep", "fit()");
  const { train, val } = openData(run);
  run.validates = val !== undefined;
  const { ifNotClipped } = trainer.strategy.preset ?? {};
  if (ifNotClipped && trainer.settings.gradientClipVal === undefined) warnOnce(ifNotClipped);
  trainer.progress.seed = run.seed;
  if (module instanceof LayersModule) module.classWeight = run.request.classWeight;
  await buildStockLayers(run, train);
  planSteps(trainer); // configureOptimizers may read estimatedSteps.
  const optimization = (trainer.optimization = new Optimization(run));
  planSteps(trainer);
  const loop = new FitLoop(run, trainer, optimization, train, val);
  run.atEnd(enterTrainingMode(module));
  // A checkpoint that is saved after the fit says what the fit trained, and in which modes.
  run.atEnd(() => optimization.switches.hold());
  const resumed = run.checkpoint !== undefined;
  run.checkpoint?.resume({ trainer, module, optimization, notify: run.notify });
  trainedWith.set(module, recordData(run.request.datamodule) ?? trainedWith.get(module));
  run.seed = trainer.progress.seed;
  run.openLoggers(resumed ? trainer.globalStep : undefined);

  const { numSanityValSteps } = trainer.settings;
  if (resumed) run.notify(`Resuming from ${run.checkpoint?.path} after step ${trainer.globalStep}.`);
  await run.emit("fitStart", { resumed });
  for (const notice of optimization.switches.start()) run.notify(notice);
  if (val && !val.isSingleUse && !resumed && numSanityValSteps > 0) await runSanityCheck(run, val, numSanityValSteps);
  const batchesAtStart = trainer.progress.totalBatches;
  const reason = await loop.runEpochs();
  if (trainer.progress.totalBatches === batchesAtStart && (reason === "maxEpochs" || reason === "maxSteps")) {
    run.notify(`The checkpoint has already reached ${reason}, so there was nothing to train. Raise it to go on.`);
  }
  if (val && trainer.progress.validatedAt === 0 && reason === "maxEpochs") {
    run.notify("The fit never validated. Lower valCheckInterval or checkValEveryNEpoch.");
  }
  optimization.reportIdleSchedulers(run);
  await finish(run, reason);
  trainer.strategy.finishFit?.();
}
