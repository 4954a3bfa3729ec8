import { join } from "node:path";
import * as tf from "@tensorflow/tfjs";
import { z } from "zod";
import type { Batch, DataSizes } from "../../data/index.js";
import type { Signature } from "../../data/signature.js";
import type { ShardRule } from "../../distributed/planning/rules.js";
import { saveSafetensors, writeFileAtomic } from "../../io/index.js";
import { Linear, Sequential, type Stage as Layer } from "../../nn/index.js";
import type { LoadResult } from "../../nn/load-state.js";
import { AdamW } from "../../optim/index.js";
import { UsageError } from "../../support/errors.js";
import { parseOptions } from "../../support/options.js";
import type { State } from "../../support/state.js";
import type { Stage } from "../../trainer/events.js";
import type { OptimizerConfig, SetupContext } from "../../trainer/training-module.js";
import { withWholeModel } from "../pretrained/save-split.js";
import { type SaveOptions, saveOptions } from "../pretrained/save.js";
import { WEIGHTS_FILE } from "../pretrained/weight-files.js";
import { Classifier } from "./classifier.js";
import type { ClassWeight } from "./losses.js";
import { TASK_FILE } from "./task-file.js";

const USUAL_CLASSES = 10;

export const numClassesOption = z.int().min(2).optional().describe("Number of classes. By default the data's, or 10.");

const size = z.int().positive();
export const imageShapeOption = z
  .tuple([size, size, size])
  .optional()
  .describe("Height, width and channels of an image. By default the data's, or [28, 28, 1].");

const sizesSchema = z.object({ inputShape: z.array(size).min(1), numClasses: size });
type Sizes = z.output<typeof sizesSchema>;

export interface Stack {
  /** The constructor's options. Sizes that it lacks come from the data. */
  settings: {
    inputSize?: number;
    inputShape?: number[];
    numClasses?: number;
    dropout: number;
    classWeight?: ClassWeight;
  };
  /** A sample's shape until data says otherwise. With one axis, samples of any shape are flattened. */
  usualShape: number[];
  /** The layers before the head, and the width of their output. */
  build(inputShape: number[]): { layers: Layer[]; width: number };
}

/** A stack of layers, `features`, and a linear head, trained from scratch. */
export abstract class StackClassifier extends Classifier<tf.Tensor> {
  features: Sequential;
  head: Linear;
  readonly #stack: Stack;
  #sizes: Sizes;
  /** The first parameters, until they are loaded or trained. Layers that still have them are built again to suit the data. */
  #untouched?: tf.Variable[];

  protected constructor(stack: Stack) {
    super(stack.settings.classWeight);
    const {
      inputSize,
      inputShape = inputSize ? [inputSize] : stack.usualShape,
      numClasses = USUAL_CLASSES,
    } = stack.settings;
    this.#stack = stack;
    this.#sizes = { inputShape, numClasses };
    const { layers, width } = stack.build(inputShape);
    this.features = new Sequential(layers);
    this.head = new Linear(width, numClasses);
    this.#buildStockLayers();
    this.#untouched = this.parameters();
  }

  /** The shape of one sample. */
  get inputShape(): number[] {
    return this.#sizes.inputShape;
  }

  get outputCount(): number {
    return this.head.outFeatures;
  }

  forward(xs: tf.Tensor): tf.Tensor {
    this.#checkSample(xs.shape.slice(1));
    return tf.tidy(() => this.inUnitsOfLabel(this.head.forward(this.features.forward(xs))));
  }

  /** Linear layers pair up as column and row. One that is left over has its outputs split and gathered. */
  tensorParallelPlan(): ShardRule[] {
    const paths = this.namedModules().flatMap(([path, module]) => (module instanceof Linear ? [path] : []));
    const styleAt = (index: number) => (index % 2 === 1 ? "row" : index + 1 < paths.length ? "column" : "vocabulary");
    const rules = paths.map((match, index): ShardRule => ({ match, style: styleAt(index) }));
    return rules.filter(({ style }) => style !== "vocabulary" || this.outputCount > 1);
  }

  /** The likeliest class of each sample, as int32 [batch], or its number. */
  override predictStep({ xs }: Batch): tf.Tensor {
    const outputs = this.forward(xs);
    return this.labels.task === "regression" ? tf.reshape(outputs, [-1]) : tf.argMax(outputs, -1);
  }

  override configureOptimizers(): OptimizerConfig {
    return new AdamW(this.parameters(), { lr: 1e-3 });
  }

  override setup(stage: Stage, context?: SetupContext): void {
    // Before checkpoints held sizes, a model without any had the usual ones.
    if (context?.checkpointVersion !== 1) this.#resize(context?.datamodule?.sizes ?? {});
    this.#untouched = undefined;
    super.setup(stage, context);
  }

  override loadStateDict(...given: Parameters<Classifier["loadStateDict"]>): LoadResult {
    const result = super.loadStateDict(...given);
    this.#untouched = undefined;
    return result;
  }

  override loadFittedState(state: State): void {
    this.#resize(parseOptions("The saved sizes", sizesSchema, state.sizes));
    this.#untouched = undefined;
    super.loadFittedState(state);
  }

  override savedSettings(): object {
    const { inputShape, numClasses } = this.#sizes;
    const input = inputShape.length === 1 ? { inputSize: inputShape[0] } : { inputShape };
    return { ...this.#stack.settings, ...input, numClasses, dropout: undefined, classWeight: undefined };
  }

  override trainingSettings(): object {
    return { ...super.trainingSettings(), dropout: this.#stack.settings.dropout };
  }

  savePretrained(folder: string, options?: SaveOptions): void {
    const { dtype, maxShardMb } = parseOptions("savePretrained", saveOptions, options);
    if (dtype !== "auto" && dtype !== "float32")
      throw new UsageError(`${this.constructor.name} is saved in float32. Remove dtype.`);
    withWholeModel(this, (whole) => {
      const bytes = whole.parameters().reduce((sum, { size }) => sum + 4 * size, 0);
      if (options?.maxShardMb !== undefined && bytes > maxShardMb * 1e6)
        throw new UsageError(`${this.constructor.name} is saved in one file. Remove maxShardMb.`);
      saveSafetensors(join(folder, WEIGHTS_FILE), whole.stateDict(), { format: "pt" });
      writeFileAtomic(join(folder, TASK_FILE), this.taskFile(this.blueprint()));
    });
  }

  protected blueprint(): object {
    return { options: JSON.parse(JSON.stringify(this.#stack.settings)), sizes: this.#sizes };
  }

  protected adapt({ inputs, labels }: Partial<Signature>): void {
    const owner = this.constructor.name;
    if (inputs?.kind === "text") throw new UsageError(`${owner} cannot read texts. Use TextClassifier.`);
    if (labels?.task !== "regression" || this.outputCount === 1) return;
    throw new UsageError(
      `${owner} has ${this.outputCount} classes, but "${labels.columns}" holds amounts. Remove numClasses to predict a number, or set task to "classification".`,
    );
  }

  #resize(data: DataSizes): void {
    const { settings, usualShape, build } = this.#stack;
    const before = this.#sizes;
    const [first, now] = [this.#untouched, this.parameters()];
    // Whoever froze, replaced or added a layer relies on the sizes as they are.
    if (first?.length !== now.length || now.some((each, at) => each !== first[at] || !each.trainable)) return;
    const offered =
      data.inputShape && usualShape.length === 1 ? [tf.util.sizeFromShape(data.inputShape)] : data.inputShape;
    const takesShape = !settings.inputShape && !settings.inputSize && offered?.length === usualShape.length;
    const inputShape = takesShape ? offered : before.inputShape;
    const numClasses = settings.numClasses ?? data.numClasses ?? before.numClasses;
    let width = this.head.inFeatures;
    if (!tf.util.arraysEqual(inputShape, before.inputShape)) {
      const built = build(inputShape);
      this.features.dispose();
      this.features = new Sequential(built.layers).train(this.features.training);
      width = built.width;
    }
    if (width !== this.head.inFeatures || numClasses !== before.numClasses) {
      this.head.dispose();
      this.head = new Linear(width, numClasses).train(this.head.training);
    }
    this.#sizes = { inputShape, numClasses };
    this.#buildStockLayers();
  }

  /** One call makes stock layers create their weights. */
  #buildStockLayers(): void {
    if (this.unbuiltLayers().length > 0)
      tf.tidy(() => void this.features.forward(tf.zeros([1, ...this.#sizes.inputShape])));
  }

  #checkSample(shape: number[]): void {
    const [owner, { inputShape }] = [this.constructor.name, this.#sizes];
    const values = tf.util.sizeFromShape(shape);
    if (inputShape.length === 1 ? values === inputShape[0] : tf.util.arraysEqual(shape, inputShape)) return;
    throw new UsageError(
      inputShape.length === 1
        ? `${owner}: inputSize is ${inputShape[0]}, but a sample has ${values} values. Set it to ${values}.`
        : `${owner}: inputShape is [${inputShape}], but a sample is [${shape}]. It takes [height, width, channels].`,
    );
  }
}
