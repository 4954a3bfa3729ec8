import { z } from "zod";
import { Callback, parseOptions, toSeconds, type Trainer, type TrainerEvent } from "../src/api.js";
import { formatDuration, formatMetric, formatRate } from "./format.js";
import { type Field, joinFields, progressLine } from "./progress-line.js";
import { RateMeter, workIn } from "./rate-meter.js";
import { hasTerminal, StatusLine, terminalWidth } from "./status-line.js";

const REDRAW_SECONDS = 0.1;
/** Epochs of a few milliseconds must not flood the screen with results. */
const RESULT_SECONDS = 1;
const RATE_WINDOW = 20;

const now = () => performance.now() / 1000;
const outOf = (done: number, total?: number) => (total === undefined ? `${done}` : `${done}/${total}`);

/** Shows loss, speed and time left on standard error: a live line on a terminal, and elsewhere a plain line now and then. */
export class ProgressBar extends Callback {
  static readonly options = z.strictObject({
    logInterval: z.number().nonnegative().default(10).describe("Seconds between lines when there is no terminal."),
  });

  private readonly logInterval: number;
  private readonly line = new StatusLine();
  private meter = new RateMeter(RATE_WINDOW);
  private isFitting = false;
  private startedAt = 0;
  private drawnAt = 0;
  private printedAt = 0;
  private loss: number | undefined;
  /** That of the latest batch. When a fit ends with an epoch, the Trainer has already moved on to the next. */
  private epoch = 0;
  /** Time left is reckoned from the end of the first step, which is slow. */
  private firstStep: { step: number; time: number } | undefined;
  private pass = { name: "", batches: undefined as number | undefined };

  constructor(options?: z.input<typeof ProgressBar.options>) {
    super();
    this.logInterval = parseOptions("ProgressBar", ProgressBar.options, options).logInterval;
  }

  override onSetup({ stage }: TrainerEvent<"setup">): void {
    this.isFitting = stage === "fit";
    this.startedAt = this.printedAt = now();
    this.drawnAt = -Infinity;
    this.loss = this.firstStep = undefined;
    this.meter = new RateMeter(RATE_WINDOW);
  }

  override onFitStart({ trainer }: TrainerEvent<"fitStart">): void {
    this.epoch = trainer.currentEpoch;
  }

  override onTrainEpochStart({ epoch }: TrainerEvent<"trainEpochStart">): void {
    this.epoch = epoch;
    this.meter.restartClock();
  }

  override onTrainBatchEnd({ trainer, batch, loss, stepped }: TrainerEvent<"trainBatchEnd">): void {
    this.meter.add(workIn(batch, trainer.strategy.dataGroup.size));
    // The event has this rank's loss, and the metric that of all ranks.
    const shared = trainer.strategy.dataGroup.size > 1 ? trainer.callbackMetrics.train_loss : undefined;
    this.loss = shared ?? loss ?? this.loss;
    if (stepped) this.firstStep ??= { step: trainer.globalStep, time: now() };
    if (!this.isDue(trainer)) return;
    const { globalStep, estimatedSteps } = trainer;
    this.draw(this.liveFields(trainer), estimatedSteps && globalStep / estimatedSteps);
  }

  override onValidationStart({ batches }: TrainerEvent<"validationStart">): void {
    this.pass = { name: "validating", batches };
  }

  override onTestStart({ batches }: TrainerEvent<"testStart">): void {
    this.pass = { name: "testing", batches };
  }

  override onPredictStart({ batches }: TrainerEvent<"predictStart">): void {
    this.pass = { name: "predicting", batches };
  }

  override onValidationBatchEnd(event: TrainerEvent<"validationBatchEnd">): void {
    this.drawPass(event);
  }

  override onTestBatchEnd(event: TrainerEvent<"testBatchEnd">): void {
    this.drawPass(event);
  }

  override onPredictBatchEnd(event: TrainerEvent<"predictBatchEnd">): void {
    this.drawPass(event);
  }

  override onValidationEnd({ trainer }: TrainerEvent<"validationEnd">): void {
    this.meter.restartClock();
    const isLast = trainer.globalStep === trainer.estimatedSteps;
    const interval = hasTerminal() ? RESULT_SECONDS : this.logInterval;
    if (!this.isFitting || isLast || !trainer.isGlobalZero || now() - this.printedAt < interval) return;
    // On a terminal, the live line below has the speed and the time.
    this.print(hasTerminal() ? this.resultFields(trainer) : this.liveFields(trainer));
  }

  override onFitEnd({ trainer }: TrainerEvent<"fitEnd">): void {
    if (!trainer.isGlobalZero || this.loss === undefined) return;
    this.print(this.resultFields(trainer));
    this.print([{ text: `Trained for ${formatDuration(now() - this.startedAt)}, at ${this.speedField("all").text}` }]);
  }

  override onTeardown(): void {
    this.line.clear();
  }

  private isDue(trainer: Trainer): boolean {
    if (!trainer.isGlobalZero) return false;
    return hasTerminal() ? now() - this.drawnAt >= REDRAW_SECONDS : now() - this.printedAt >= this.logInterval;
  }

  private draw(fields: Field[], share: number | undefined): void {
    this.drawnAt = now();
    if (hasTerminal()) this.line.show(progressLine(fields, share, terminalWidth()));
    else this.print(fields);
  }

  private print(fields: Field[]): void {
    this.printedAt = now();
    this.drawnAt = -Infinity;
    console.error(joinFields(fields));
  }

  private drawPass({ trainer, batchIndex }: { trainer: Trainer; batchIndex: number }): void {
    if (!this.isDue(trainer)) return;
    const { name, batches } = this.pass;
    const fields = [
      ...(this.isFitting ? this.positionFields(trainer) : []),
      { text: `${name} ${outOf(batchIndex + 1, batches)}` },
    ];
    this.draw(fields, batches && (batchIndex + 1) / batches);
  }

  private positionFields({ globalStep, estimatedSteps, settings: { maxEpochs } }: Trainer): Field[] {
    return [
      { text: `epoch ${outOf(this.epoch + 1, maxEpochs)}`, dropOrder: 2 },
      { text: `step ${outOf(globalStep, estimatedSteps)}` },
    ];
  }

  private liveFields(trainer: Trainer): Field[] {
    return [...this.resultFields(trainer), this.speedField(), this.timeField(trainer)];
  }

  private speedField(over?: "all"): Field {
    const unit = (["tokens", "samples"] as const).find((name) => this.meter.perSecond(name) > 0) ?? "batches";
    return { text: `${formatRate(this.meter.perSecond(unit, over))} ${unit}/s` };
  }

  private resultFields(trainer: Trainer): Field[] {
    const metrics = Object.entries(trainer.progressBarMetrics).filter(
      ([name]) => name !== "train_loss" && name !== "loss",
    );
    return [
      ...this.positionFields(trainer),
      ...(this.loss === undefined ? [] : [{ text: `loss ${formatMetric(this.loss)}` }]),
      ...metrics.map(([name, value], index) => ({
        text: `${name} ${formatMetric(value)}`,
        dropOrder: index === 0 ? 1 : 3,
      })),
    ];
  }

  private timeField({ globalStep, estimatedSteps = Infinity, settings: { maxTime = Infinity } }: Trainer): Field {
    const elapsed = now() - this.startedAt;
    const { step, time } = this.firstStep ?? { step: globalStep, time: 0 };
    const bySteps =
      globalStep > step ? ((now() - time) / (globalStep - step)) * (estimatedSteps - globalStep) : Infinity;
    const left = Math.min(bySteps, toSeconds(maxTime) - elapsed);
    return {
      text: Number.isFinite(left) ? `${formatDuration(Math.max(left, 0))} left` : `${formatDuration(elapsed)} so far`,
    };
  }
}
