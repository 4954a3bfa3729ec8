import * as tf from "@tensorflow/tfjs";
import { compileArguments } from "../backend/compile-arguments.js";
import { compiledParts } from "../backend/layers-internals.js";
import { UsageError, warnOnce } from "../support/errors.js";
import { suggest } from "../support/options.js";
import type { Stage } from "./events.js";
import { ReplayedScores } from "./replayed-scores.js";
import { type ClassWeight, isForOneOutput, weighted, weightsOfClasses, type WeightByClass } from "./sample-weights.js";
import { hasMaskedOutput } from "./stock-arguments.js";
import { type StepOutput, TrainingModule } from "./training-module.js";

type Tensors = tf.Tensor | tf.Tensor[] | Record<string, tf.Tensor>;
type LayersBatch = { xs: Tensors; ys: Tensors; sampleWeight?: Tensors } | [Tensors, Tensors, Tensors?];

/** What `model.fit` reports in its history. */
const EPOCH_MEAN = { onStep: false, onEpoch: true };
const COMPILE_ARGUMENTS = ["optimizer", "loss", "metrics", "lossWeights"];

function splitBatch(batch: LayersBatch): [Tensors, Tensors] {
  const [xs, ys] = Array.isArray(batch) ? batch : [batch?.xs, batch?.ys];
  if (xs && ys) return [xs, ys];
  throw new UsageError(
    "A batch for a tf.LayersModel must be { xs, ys }: tensors, or lists or objects of them for several inputs or outputs.",
  );
}

/** tfjs's sparse loss takes class numbers only as floats, while the data modules give int32. */
function inLossTypes(model: tf.LayersModel, targets: tf.Tensor[]): tf.Tensor[] {
  const loss = compiledParts(model).choices[0] as Record<string | number, unknown>;
  return targets.map((target, output) => {
    const choice = typeof loss === "object" ? loss[Array.isArray(loss) ? output : model.outputNames[output]] : loss;
    return target.dtype === "int32" && choice === "sparseCategoricalCrossentropy" ? tf.cast(target, "float32") : target;
  });
}

/** One entry for each output, from a list in their order or an object by their names. */
function byOutput<T>({ outputNames }: tf.LayersModel, what: string, given: unknown): (T | undefined)[] {
  if (Array.isArray(given)) {
    if (given.length === outputNames.length) return given.map((each) => each ?? undefined);
    throw new UsageError(`${what} has ${given.length} entries, but the model has ${outputNames.length} outputs.`);
  }
  if (given?.constructor !== Object) return outputNames.map(() => (given ?? undefined) as T | undefined);
  const unknown = Object.keys(given).find((name) => !outputNames.includes(name));
  if (unknown) throw new UsageError(`${what} names "${unknown}", which is no output. ${suggest(unknown, outputNames)}`);
  return outputNames.map((name) => (given as Record<string, T>)[name] ?? undefined);
}

function lossWeightsOf(model: tf.LayersModel): number[] {
  const weights = byOutput<number>(model, "lossWeights", compileArguments(model).lossWeights).map((each) => each ?? 1);
  if (weights.every(Number.isFinite)) return weights;
  throw new UsageError("lossWeights must hold a number for each output, in a list or by the outputs' names.");
}

function classWeightsOf(model: tf.LayersModel, given: ClassWeight): (WeightByClass | undefined)[] {
  if (!isForOneOutput(given)) return byOutput(model, "classWeight", given);
  if (model.outputs.length === 1) return [given];
  throw new UsageError("The model has several outputs. Give classWeight as a list, or by the outputs' names.");
}

/** Runs a compiled `tf.LayersModel` with the loss, regularizers, metrics and optimizer that `model.fit` would use. */
export class LayersModule extends TrainingModule<LayersBatch> {
  readonly #replayed = new ReplayedScores();
  /** That of the running fit. */
  classWeight: ClassWeight | undefined;

  constructor(readonly model: tf.LayersModel) {
    super();
  }

  override trainingStep(batch: LayersBatch): StepOutput {
    return this.#score(batch, "train");
  }

  override setup(stage: Stage): void {
    if (stage === "predict") return;
    for (const [name, value] of Object.entries(compileArguments(this.model))) {
      if (COMPILE_ARGUMENTS.includes(name) || value === undefined || value === null) continue;
      warnOnce(`Neither tfjs nor the Trainer uses "${name}" in compile(). ${suggest(name, COMPILE_ARGUMENTS)}`);
    }
  }

  override trainingSettings(): object {
    const nameOf = (loss: unknown) => (typeof loss === "function" ? loss.name : loss);
    const losses = byOutput(this.model, "loss", compiledParts(this.model).choices[0]).map(nameOf);
    return { loss: losses, lossWeights: lossWeightsOf(this.model) };
  }

  override validationStep(batch: LayersBatch): StepOutput {
    return this.#score(batch, "val");
  }

  override testStep(batch: LayersBatch): StepOutput {
    return this.#score(batch, "test");
  }

  override predictStep(batch: LayersBatch | Tensors): tf.Tensor | tf.Tensor[] {
    const xs = ("xs" in batch ? batch.xs : batch) as Tensors;
    const isNamed = !Array.isArray(xs) && !(xs instanceof tf.Tensor);
    const inputs = isNamed ? this.model.inputNames.map((name) => xs[name]) : [xs].flat();
    const outputs = this.#forward(inputs.map((input) => (input.rank === 1 ? tf.expandDims(input, 1) : input)));
    return outputs.length === 1 ? outputs[0] : outputs;
  }

  override configureOptimizers(): tf.Optimizer {
    return this.model.optimizer;
  }

  #forward(inputs: tf.Tensor[]): tf.Tensor[] {
    return [this.model.call(inputs, { training: this.training })].flat();
  }

  /** For each output, what multiplies its samples' losses. Classes are weighted in training only, as in `model.fit`. */
  #sampleWeights(batch: LayersBatch, targets: tf.Tensor[], isTraining: boolean): (tf.Tensor | undefined)[] {
    const { model, classWeight } = this;
    const given = byOutput<tf.Tensor>(model, "sampleWeight", Array.isArray(batch) ? batch[2] : batch.sampleWeight);
    if (given.every((each) => !each) && hasMaskedOutput(model)) {
      warnOnce("tfjs does not mask the loss, so padded steps count. Give each batch a sampleWeight of [batch, steps].");
    }
    if (!classWeight || !isTraining) return given;
    return classWeightsOf(model, classWeight).map((byClass, output) => {
      if (!byClass) return given[output];
      const [target, classes] = [targets[output], model.outputs[output].shape.at(-1)];
      const isOneHot = classes !== 1 && target.rank === model.outputs[output].rank && target.shape.at(-1) === classes;
      const weights = weightsOfClasses(target, byClass, isOneHot);
      return given[output] ? weighted(weights, given[output]) : weights;
    });
  }

  #score(batch: LayersBatch, prefix: "train" | "val" | "test"): { loss: tf.Tensor; weight: number } {
    const { standardize, losses, metrics } = compiledParts(this.model);
    const [inputs, given] = standardize(...splitBatch(batch));
    const targets = inLossTypes(this.model, given);
    const sampleWeights = this.#sampleWeights(batch, targets, prefix === "train");
    const lossWeights = lossWeightsOf(this.model);
    const score = () => {
      const outputs = this.#forward(inputs);
      const measured = metrics.map(({ compute, output }) => tf.mean(compute(targets[output], outputs[output])));
      const means = losses.map((loss, output) => {
        const [each, weights] = [loss(targets[output], outputs[output]), sampleWeights[output]];
        const mean = tf.mean(weights ? weighted(each, weights) : each);
        return lossWeights[output] === 1 ? mean : tf.mul(mean, lossWeights[output]);
      });
      return [means.reduce((total, mean) => tf.add(total, mean)), ...measured];
    };
    const [loss, ...measured] = this.#replayed.of(this.model, score, {
      inputs: [...inputs, ...targets, ...sampleWeights.filter((each) => each !== undefined)],
      key: [this.training, ...lossWeights, ...sampleWeights.map(Boolean)],
      // The strategy may gather or split what the layers read.
      obstacle: this.trainer?.worldSize === 1 ? undefined : "it runs on several ranks",
    });
    metrics.forEach(({ name }, i) => {
      const value = measured[i].dataSync()[0];
      this.log(`${prefix}_${name}`, value, { progBar: true });
      if (prefix === "train") this.log(`train_${name}_epoch`, value, EPOCH_MEAN);
    });
    return { loss, weight: inputs[0].shape[0] };
  }
}

const wrappers = new WeakMap<tf.LayersModel, LayersModule>();

export function toTrainingModule(model: unknown, stage: Stage): TrainingModule<unknown> {
  if (model instanceof TrainingModule) return model;
  if (!(model instanceof tf.LayersModel)) {
    throw new UsageError(
      `${stage}() needs an instance of a class that extends TrainingModule, or a compiled tf.LayersModel.`,
    );
  }
  if (stage !== "predict" && !compiledParts(model).isCompiled) {
    throw new UsageError(`${stage}() needs the model's loss. Call model.compile({ optimizer, loss }) first.`);
  }
  const wrapper = wrappers.get(model) ?? new LayersModule(model);
  wrappers.set(model, wrapper);
  return wrapper;
}
