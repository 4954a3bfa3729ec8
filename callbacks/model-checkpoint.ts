import { existsSync } from "node:fs";
import { dirname, join, resolve } from "node:path";
import { z } from "zod";
import { Callback, parseOptions, type State, type Trainer, type TrainerEvent, UsageError } from "../src/api.js";
import { checkpointName, EXTENSION, isTemplate } from "./checkpoint-names.js";
import { MetricWatch, modeOption } from "./metric-watch.js";

/** Without a monitor, the score is the step. */
type Kept = { path: string; score: number };

/** Keeps `last.safetensors` up to date, and beside it the best or the latest few checkpoints. */
export class ModelCheckpoint extends Callback {
  static readonly options = z.strictObject({
    dirpath: z
      .string()
      .min(1)
      .optional()
      .meta({ path: true })
      .describe("The folder. By default, checkpoints in the run's folder."),
    filename: z
      .string()
      .min(1)
      .refine(isTemplate, "Write placeholders as {step}, {epoch:03d} or {val_loss:.2f}")
      .optional()
      .describe("Name of a kept checkpoint. By default, {epoch}-{step}."),
    monitor: z
      .string()
      .min(1)
      .optional()
      .describe("The logged metric that ranks checkpoints. Without it, newer is better."),
    mode: modeOption,
    saveTopK: z
      .int()
      .min(-1)
      .optional()
      .describe("How many to keep besides the last; -1 keeps all. With a monitor, 1 by default."),
    saveLast: z.boolean().default(true).describe("Write last.safetensors, from which a run resumes."),
    saveWeightsOnly: z.boolean().default(false).describe("Leave the training state out of all but last.safetensors."),
    everyNEpochs: z.int().positive().default(1).describe("Save only in every Nth epoch."),
    everyNTrainSteps: z.int().positive().optional().describe("Also save after every Nth optimizer step."),
    trainTimeInterval: z.number().positive().optional().describe("Also save when this many seconds have passed."),
  });

  lastModelPath: string | undefined;
  private readonly settings: z.output<typeof ModelCheckpoint.options>;
  private readonly capacity: number;
  private readonly watch: MetricWatch | undefined;
  /** Best first. */
  private kept: Kept[] = [];
  private rankedStep = 0;
  private savedAt = 0;
  private batchesLeft = Infinity;
  private isFitting = false;

  constructor(options?: z.input<typeof ModelCheckpoint.options>) {
    super();
    this.settings = parseOptions("ModelCheckpoint", ModelCheckpoint.options, options);
    const { monitor, filename, saveWeightsOnly, saveLast } = this.settings;
    const { saveTopK = monitor || filename || saveWeightsOnly || !saveLast ? 1 : 0 } = this.settings;
    if (saveTopK === 0 && !saveLast)
      throw new UsageError("ModelCheckpoint would save nothing. Set saveLast or raise saveTopK.");
    const idle = [
      monitor === undefined && this.settings.mode === "max" && "mode has no effect without a monitor",
      saveTopK === 0 &&
        (monitor || filename || saveWeightsOnly) &&
        "with saveTopK 0, it writes only last.safetensors, in full",
    ];
    for (const message of idle) if (message) console.warn(`Trencadis warning: ModelCheckpoint: ${message}.`);
    this.capacity = saveTopK === -1 ? Infinity : saveTopK;
    this.watch = monitor === undefined ? undefined : new MetricWatch("ModelCheckpoint", monitor);
  }

  override get stateKey(): string {
    return this.watch ? `ModelCheckpoint(${this.settings.mode} ${this.settings.monitor})` : "ModelCheckpoint";
  }

  /** Without a monitor, the newest checkpoint. */
  get bestModelPath(): string | undefined {
    return this.kept[0]?.path ?? (this.watch ? undefined : this.lastModelPath);
  }

  get bestModelScore(): number | undefined {
    return this.watch && this.kept[0]?.score;
  }

  override onSetup({ stage }: TrainerEvent<"setup">): void {
    this.isFitting = stage === "fit";
    if (!this.isFitting) return;
    this.kept = [];
    this.rankedStep = 0;
    this.lastModelPath = undefined;
    this.savedAt = performance.now();
    this.watch?.reset();
  }

  override onTrainEpochStart({ batches = Infinity, batchesDone }: TrainerEvent<"trainEpochStart">): void {
    this.batchesLeft = batches - batchesDone;
  }

  override onTrainBatchEnd({ trainer, stepped }: TrainerEvent<"trainBatchEnd">): void {
    this.batchesLeft--;
    if (!stepped) return;
    const { everyNTrainSteps: steps, trainTimeInterval: seconds } = this.settings;
    const isStepDue = steps !== undefined && trainer.globalStep % steps === 0;
    const isTimeDue =
      seconds !== undefined && trainer.strategy.agreeToStop(performance.now() - this.savedAt >= seconds * 1000);
    if (isStepDue || isTimeDue) this.save(trainer, this.trainingScore(trainer));
  }

  override onValidationStart({ trainer }: TrainerEvent<"validationStart">): void {
    this.watch?.validationStarts(trainer);
  }

  override onValidationEnd(event: TrainerEvent<"validationEnd">): void {
    if (!this.isFitting) return;
    const { trainer, offSchedule } = event;
    const score = this.watch?.afterValidation(event);
    // The end of the epoch, or of the fit, is about to write the last checkpoint anyway.
    const skipLast = offSchedule || this.batchesLeft === 0;
    if (offSchedule || this.isEpochDue(trainer)) this.save(trainer, score, { skipLast });
  }

  override onTrainEpochEnd({ trainer }: TrainerEvent<"trainEpochEnd">): void {
    const { everyNTrainSteps, trainTimeInterval } = this.settings;
    const score = this.watch ? this.watch.afterEpoch(trainer) : trainer.globalStep;
    const hasOwnSchedule = everyNTrainSteps !== undefined || trainTimeInterval !== undefined;
    if (this.isEpochDue(trainer)) this.save(trainer, hasOwnSchedule && !this.watch ? undefined : score);
  }

  override onFitEnd(event: TrainerEvent<"fitEnd">): void {
    const { trainer, reason } = event;
    this.watch?.warnIfNeverLogged(event);
    this.save(trainer, reason === "interrupted" ? undefined : this.trainingScore(trainer));
  }

  override stateDict(): State {
    return {
      kept: this.kept,
      rankedStep: this.rankedStep,
      comesFromValidation: this.watch?.comesFromValidation ?? false,
    };
  }

  override loadStateDict(state: State): void {
    this.kept = state.kept as Kept[];
    this.rankedStep = state.rankedStep as number;
    if (this.watch) this.watch.comesFromValidation = state.comesFromValidation as boolean;
  }

  private isEpochDue(trainer: Trainer): boolean {
    return (trainer.currentEpoch + 1) % this.settings.everyNEpochs === 0;
  }

  private trainingScore(trainer: Trainer): number | undefined {
    return this.watch ? this.watch.duringTraining(trainer) : trainer.globalStep;
  }

  /** The ranking changes first, so that each file holds it, and old files go last, so that a kill loses nothing. */
  private save(trainer: Trainer, score: number | undefined, { skipLast = false } = {}): void {
    const folder = resolve(this.settings.dirpath ?? join(trainer.logDir, "checkpoints"));
    const before = this.kept;
    // A score that a hook logged may differ between ranks, and all of them must make the same choice.
    const path = this.admit(trainer, folder, trainer.strategy.allGather("ranking a checkpoint", score)[0]);
    if (path) trainer.saveCheckpoint(path, { weightsOnly: this.settings.saveWeightsOnly });
    if (this.settings.saveLast && !skipLast)
      this.lastModelPath = trainer.saveCheckpoint(join(folder, `last${EXTENSION}`));
    this.savedAt = performance.now();
    for (const old of before) {
      // A resumed run inherits the ranking, but another run's folder is not its to tidy.
      const isOurs = dirname(old.path) === folder && old.path.endsWith(EXTENSION);
      if (isOurs && !this.kept.some((entry) => entry.path === old.path)) trainer.removeCheckpoint(old.path);
    }
  }

  /** Enters this step in the ranking and returns its path, if its score earns a place. */
  private admit(trainer: Trainer, folder: string, score: number | undefined): string | undefined {
    if (score === undefined || !Number.isFinite(score) || trainer.globalStep === this.rankedStep) return undefined;
    this.rankedStep = trainer.globalStep;
    const lowerIsBetter = this.watch !== undefined && this.settings.mode === "min";
    const entry = { path: "", score };
    const ranked = [...this.kept, entry].sort((a, b) => (lowerIsBetter ? a.score - b.score : b.score - a.score));
    const displaced = ranked.splice(this.capacity).map(({ path }) => path);
    if (!ranked.includes(entry)) return undefined;
    const values = { ...trainer.callbackMetrics, epoch: trainer.currentEpoch, step: trainer.globalStep };
    const name = checkpointName(this.settings.filename ?? "{epoch}-{step}", values);
    const isTaken = (path: string) =>
      ranked.some((other) => other.path === path) || (existsSync(path) && !displaced.includes(path));
    let path = join(folder, name + EXTENSION);
    for (let version = 1; isTaken(path); version++) path = join(folder, `${name}-v${version}${EXTENSION}`);
    entry.path = path;
    this.kept = ranked;
    return path;
  }
}
