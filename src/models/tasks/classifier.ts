import { join } from "node:path";
import * as tf from "@tensorflow/tfjs";
import { z } from "zod";
import { CSVData, DataLoader, ImageFolderData, LabeledTextData, PretrainedTokenizer } from "../../data/index.js";
import { LabeledData } from "../../data/labeled-data.js";
import {
  cellOptions,
  datasetOfSamples,
  type InputDataset,
  type ModelInput,
  type RawSample,
} from "../../data/raw-inputs.js";
import {
  type Inputs,
  type Labels,
  namedLabels,
  parseSignature,
  type Signature,
  signatureState,
} from "../../data/signature.js";
import { writeFileAtomic } from "../../io/index.js";
import { withEvalMode } from "../../nn/modes.js";
import { UsageError } from "../../support/errors.js";
import { parseOptions } from "../../support/options.js";
import type { State } from "../../support/state.js";
import type { Stage, TrainerEvent } from "../../trainer/events.js";
import { type SetupContext, type StepOutput, TrainingModule } from "../../trainer/training-module.js";
import type { SaveOptions } from "../pretrained/save.js";
import { checkTargets, type ClassWeight, classWeights, inFloat32, lossOf } from "./losses.js";
import { type Prediction, predictionsOf } from "./predictions.js";
import { checkTaskVersion, TASK_VERSION } from "./task-file.js";
import { Tally } from "./tally.js";

/** In a run's folder, for `trencadis report`. */
const SCORES_FILE = "classification.json";
const SCORES_VERSION = 1;

export const predictOptions = z.strictObject({
  batchSize: z.int().positive().default(16).describe("Samples that go through the model together."),
  ...cellOptions,
});

export type PredictOptions = z.input<typeof predictOptions>;
type Split = "val" | "test";
/** `sampleWeight` multiplies each sample's loss. */
type LabelledBatch<Xs> = { xs: Xs; ys: tf.Tensor; sampleWeight?: tf.Tensor };

/** A model that gives each sample a class, several labels or a number. It keeps what its data taught it about both. */
export abstract class Classifier<Xs extends ModelInput = ModelInput> extends TrainingModule<LabelledBatch<Xs>> {
  #signature: Partial<Signature> = {};
  #tally?: Tally;
  #reported = { folder: "", splits: {} };
  readonly #classWeight: ClassWeight;

  protected constructor(classWeight: ClassWeight) {
    super();
    this.#classWeight = classWeight;
  }

  /** Logits [batch, classes], or the predicted numbers [batch, 1]. */
  abstract forward(xs: Xs): tf.Tensor;
  /** The width of what `forward` returns. */
  abstract get outputCount(): number;
  /** Writes a folder that `loadModel` opens. */
  abstract savePretrained(folder: string, options?: SaveOptions): void;
  /** Changes the layers to suit new inputs and labels, or refuses them. `signature` is still the old one. */
  protected abstract adapt(next: Partial<Signature>): void;
  /** What else `loadModel` needs to build this model again. */
  protected abstract blueprint(): object;

  /** How raw samples become inputs, and what the outputs mean, as far as that is known. */
  get signature(): Partial<Signature> {
    return this.#signature;
  }

  /** The name of each output. They are numbers until data has named them. */
  get classes(): string[] {
    return this.labels.names;
  }

  /** @internal */
  get labels(): Labels {
    return (
      this.#signature.labels ??
      namedLabels(
        "classification",
        Array.from({ length: this.outputCount }, (_, at) => `${at}`),
      )
    );
  }

  /** @internal */
  adopt(signature: Partial<Signature>): void {
    this.adapt(signature);
    this.#signature = signature;
  }

  override setup(stage: Stage, context?: SetupContext): void {
    const signature = context?.datamodule instanceof LabeledData ? context.datamodule.signature : undefined;
    if (signature && (stage === "fit" || !this.#signature.labels)) this.adopt(signature);
    if (stage !== "fit") return;
    if (this.labels.task === "classification" && this.outputCount < 2) {
      throw new UsageError(
        `The data has only the class "${this.classes[0]}", so there is nothing to learn. Add samples of another.`,
      );
    }
    // A mistake in them should show before the first batch.
    this.#weights();
  }

  override fittedState(): object {
    const { inputs, labels, origin = null } = this.#signature;
    const signature = inputs && labels ? signatureState({ inputs, labels, origin }) : null;
    return { version: TASK_VERSION, task: this.constructor.name, signature, ...this.blueprint() };
  }

  override loadFittedState(state: State): void {
    const { signature } = state;
    checkTaskVersion(state, "The description of its model");
    if (signature) this.adopt(parseSignature(signature, "Its description of inputs and classes"));
  }

  override trainingSettings(): object {
    return { classWeight: this.#classWeight };
  }

  override trainingStep({ xs, ys, sampleWeight }: LabelledBatch<Xs>): StepOutput {
    const { labels } = this;
    checkTargets(this.constructor.name, ys, labels, this.outputCount);
    const weights = this.#weights();
    const result = lossOf(this.forward(xs), ys, labels, { weights, sampleWeight });
    this.log("train_loss", result.loss, { progBar: true });
    return weights ? result : result.loss;
  }

  override validationStep(batch: LabelledBatch<Xs>): void {
    this.#evaluate("val", batch);
  }

  override testStep(batch: LabelledBatch<Xs>): void {
    this.#evaluate("test", batch);
  }

  onValidationStart(): void {
    this.#tally = this.newTally();
  }

  onTestStart(): void {
    this.#tally = this.newTally();
  }

  onValidationEnd(event: TrainerEvent<"validationEnd">): void {
    this.#conclude("val", event);
  }

  onTestEnd(event: TrainerEvent<"testEnd">): void {
    this.#conclude("test", event);
  }

  /** Class names and scores for rows, texts or pairs, or images as paths or bytes: whichever the model was trained on. */
  async predict(samples: readonly RawSample[] | RawSample, options?: PredictOptions): Promise<Prediction[]> {
    const { batchSize, ...formats } = parseOptions("predict", predictOptions, options);
    const list: readonly unknown[] = Array.isArray(samples) ? samples : [samples];
    if (list.length === 0) return [];
    const { inputs, labels } = this;
    const textCount = inputs.kind === "text" && labels.samples > 0 ? inputs.columns.length : undefined;
    return this.predictDataset(
      datasetOfSamples(list, inputs, { ...formats, ...this.textEncoding }, textCount),
      batchSize,
    );
  }

  /** @internal `run` wraps each forward pass, as autocast does. */
  async predictDataset(
    dataset: InputDataset,
    batchSize: number,
    run = <T>(work: () => T): T => work(),
  ): Promise<Prediction[]> {
    const predictions: Prediction[] = [];
    for await (const batch of new DataLoader<{ xs: ModelInput }>(dataset, { batchSize })) {
      try {
        tf.tidy(
          () =>
            void predictions.push(
              ...predictionsOf(
                run(() => this.infer(batch.xs as Xs)),
                this.labels,
              ),
            ),
        );
      } finally {
        tf.dispose(batch);
      }
    }
    return predictions;
  }

  /** @internal `forward` in evaluation mode. */
  infer(xs: Xs): tf.Tensor {
    return withEvalMode(this, () => this.forward(xs));
  }

  /** @internal */
  get inputs(): Inputs {
    if (this.#signature.inputs) return this.#signature.inputs;
    throw new UsageError(
      `This ${this.constructor.name} was not trained with CSVData or ImageFolderData, so it cannot read raw samples. ` +
        'Give it tensors, through forward or "trencadis predict <recipe>".',
    );
  }

  /** @internal */
  get textEncoding(): { tokenizer?: PretrainedTokenizer } {
    return this.tokenizer instanceof PretrainedTokenizer ? { tokenizer: this.tokenizer } : {};
  }

  /** @internal */
  newTally(): Tally {
    return new Tally(this.labels, this.outputCount);
  }

  /**
   * @internal All of a labelled file or folder, read as the training data was. `options` go to the data module, and
   * without `label` a file needs the column that the model was trained on.
   */
  async labelledBatches(path: string, options: object = {}): Promise<DataLoader<{ xs: Xs; ys: tf.Tensor }>> {
    const Data = { table: CSVData, text: LabeledTextData, image: ImageFolderData }[this.inputs.kind];
    const data = new Data({ ...options, testPath: path });
    await data.setup("test", {
      tokenizer: this.tokenizer,
      model: { signature: { ...this.#signature, labels: this.labels } },
    });
    return data.testDataloader() as DataLoader<{ xs: Xs; ys: tf.Tensor }>;
  }

  /** A head learns amounts as deviations from their mean, whatever their size. This gives them their units back. */
  protected inUnitsOfLabel(outputs: tf.Tensor): tf.Tensor {
    const { mean = 0, std = 1 } = this.#signature.labels ?? {};
    return mean === 0 && std === 1 ? outputs : inFloat32(outputs, (x) => tf.add(tf.mul(x, std), mean));
  }

  /** @internal The text of an exported folder's task file. It says nothing of the training file. */
  taskFile(more: object = {}): string {
    const { inputs, labels } = this.#signature;
    const signature = inputs && labels ? signatureState({ inputs, labels, origin: null }) : null;
    return `${JSON.stringify({ version: TASK_VERSION, task: this.constructor.name, signature, ...more }, null, 2)}\n`;
  }

  #weights(): number[] | undefined {
    return this.#classWeight && classWeights(this.constructor.name, this.#classWeight, this.labels, this.outputCount);
  }

  /** The loss is not weighted here, so that runs with and without class weights can be compared. */
  #evaluate(split: Split, { xs, ys, sampleWeight }: LabelledBatch<Xs>): void {
    const { labels } = this;
    checkTargets(this.constructor.name, ys, labels, this.outputCount);
    const outputs = this.forward(xs);
    const { loss } = lossOf(outputs, ys, labels, { sampleWeight });
    const score = (this.#tally ?? this.newTally()).add(outputs, ys);
    const name = labels.task === "regression" ? "mae" : "acc";
    this.logDict({ [`${split}_loss`]: loss, [`${split}_${name}`]: score }, { progBar: true });
  }

  #conclude(split: Split, { trainer, metrics }: TrainerEvent<"testEnd">): void {
    const own = this.#tally;
    this.#tally = undefined;
    if (!own || this.labels.task === "regression") return;
    const all = trainer.strategy.allGather("counting the answers", own.counts, "data");
    const total = all.reduce((sum, counts) => sum.merge(counts), this.newTally());
    // A subclass's own step counts nothing.
    if (total.counts.samples === 0) return;
    const summary = total.summary();
    metrics[`${split}_f1`] = summary.f1;
    trainer.logMetrics({ [`${split}_f1`]: summary.f1 });
    if (!trainer.isGlobalZero || trainer.loggers.length === 0) return;
    const folder = trainer.logDir;
    const earlier = this.#reported.folder === folder ? this.#reported.splits : {};
    this.#reported = { folder, splits: { ...earlier, [split]: { step: trainer.globalStep, ...summary } } };
    writeFileAtomic(
      join(folder, SCORES_FILE),
      JSON.stringify({ version: SCORES_VERSION, splits: this.#reported.splits }),
    );
  }
}
