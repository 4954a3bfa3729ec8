import * as tf from "@tensorflow/tfjs";
import { compiledParts } from "../backend/layers-internals.js";
import { UsageError } from "../support/errors.js";
import type { Stage } from "./events.js";
import { ReplayedScores } from "./replayed-scores.js";
import { type StepOutput, TrainingModule } from "./training-module.js";

type Tensors = tf.Tensor | tf.Tensor[] | Record<string, tf.Tensor>;
type LayersBatch = { xs: Tensors; ys: Tensors } | [Tensors, Tensors];

/** What `model.fit` reports in its history. */
const EPOCH_MEAN = { onStep: false, onEpoch: true };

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

/** Runs a compiled `tf.LayersModel` with the loss, regularizers, metrics and optimizer that `model.fit` would use. */
class LayersModule extends TrainingModule<LayersBatch> {
  readonly #replayed = new ReplayedScores();

  constructor(readonly model: tf.LayersModel) {
    super();
  }

  override trainingStep(batch: LayersBatch): StepOutput {
    const { loss, weight } = this.#score(batch, "train");
    const penalties = compiledParts(this.model).penalties();
    const penalized = penalties.reduce<tf.Tensor>((total, penalty) => tf.add(total, penalty), loss);
    this.log("train_loss_epoch", penalized, EPOCH_MEAN);
    return { loss: penalized, weight };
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

  #score(batch: LayersBatch, prefix: "train" | "val" | "test"): { loss: tf.Tensor; weight: number } {
    const { standardize, losses, metrics } = compiledParts(this.model);
    const [inputs, given] = standardize(...splitBatch(batch));
    const targets = inLossTypes(this.model, given);
    const score = () => {
      const outputs = this.#forward(inputs);
      const measured = metrics.map(({ compute, output }) => tf.mean(compute(targets[output], outputs[output])));
      const means = losses.map((loss, output) => tf.mean(loss(targets[output], outputs[output])));
      return [means.reduce((total, mean) => tf.add(total, mean)), ...measured];
    };
    // On several ranks, the strategy may gather or split what the layers read.
    const isAlone = this.trainer?.worldSize === 1;
    const [loss, ...measured] = isAlone ? this.#replayed.of(this.model, [...inputs, ...targets], score) : score();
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
