import * as tf from "@tensorflow/tfjs";
import { optimizerInternals } from "../backend/layers-internals.js";
import { assignCopy } from "../nn/variables.js";
import { UsageError, warnOnce } from "../support/errors.js";
import type { State } from "../support/state.js";
import { groupParameters, optimizerOptions, type ParameterList } from "./groups.js";
import { Optimizer, type Update } from "./optimizer.js";

const STOCK_CLASSES: unknown[] = [
  tf.SGDOptimizer,
  tf.MomentumOptimizer,
  tf.RMSPropOptimizer,
  tf.AdamOptimizer,
  tf.AdamaxOptimizer,
  tf.AdadeltaOptimizer,
  tf.AdagradOptimizer,
];

/**
 * Stock optimizers find a variable's state by the position of its gradient. Here each parameter keeps one position for
 * good, and one without a gradient holds its place with null, which they skip.
 */
class StockOptimizer extends Optimizer {
  readonly #stock: tf.Optimizer;
  #order: tf.Variable[];
  /** The stock optimizer's rate as this wrapper left it. */
  #rateGiven: number;

  constructor(stock: tf.Optimizer, parameters: ParameterList) {
    const { names } = groupParameters("fromTfjs", optimizerOptions({}), parameters, {});
    const lr = optimizerInternals(stock).fields.learningRate ?? NaN;
    super(`tf.${stock.constructor.name}`, { names, groups: [{ lr, initialLr: lr, parameters: [...names.keys()] }] });
    this.#stock = stock;
    this.#rateGiven = lr;
    this.#order = this.#inheritedOrder();
    if (!STOCK_CLASSES.includes(stock.constructor)) {
      warnOnce(`${stock.constructor.name} is not a stock optimizer, so checkpoints may miss some of its state.`);
    }
  }

  /** The positions that earlier use, such as `model.fit`, has already given out. */
  #inheritedOrder(): tf.Variable[] {
    const parameters = [...this.names.keys()];
    const trainable = parameters.filter((parameter) => parameter.trainable);
    const slots = optimizerInternals(this.#stock).slotLists.find(([, list]) => list.length > 0)?.[1];
    if (slots === undefined) return trainable;
    const byName = new Map(parameters.map((parameter) => [parameter.name, parameter]));
    const named = slots.map(({ originalName }) => byName.get(originalName.replace(/\/[^/]*$/, "")));
    if (named.every((parameter) => parameter !== undefined)) return named;
    // State loaded with a saved model carries the names of another process, in the order of its trainable weights.
    const fits = (parameter: tf.Variable, i: number) => tf.util.arraysEqual(parameter.shape, slots[i].variable.shape);
    if (trainable.length === slots.length && trainable.every(fits)) return trainable;
    throw new UsageError(
      `This ${this.kind} already holds state for other variables. Make a new optimizer for this model.`,
    );
  }

  /** @internal */
  override useStandIns(standIns: ReadonlyMap<tf.Variable, tf.Variable>): void {
    const before = [...this.names.keys()];
    super.useStandIns(standIns);
    const after = [...this.names.keys()];
    this.#order = this.#order.map((variable) => after[before.indexOf(variable)]);
  }

  #setRate(lr: number): void {
    const { fields } = optimizerInternals(this.#stock);
    this.#rateGiven = lr;
    if (Object.is(lr, fields.learningRate ?? NaN)) return;
    if (fields.setLearningRate) fields.setLearningRate(lr);
    else fields.learningRate = lr;
  }

  /** A hook may set the stock optimizer's rate itself, as tfjs programs do. */
  #adoptRate(): void {
    const { learningRate = NaN } = optimizerInternals(this.#stock).fields;
    if (!Object.is(learningRate, this.#rateGiven)) this.paramGroups[0].lr = this.#rateGiven = learningRate;
  }

  protected update(updates: Update<{ lr: number }>[], gradientScale: number): void {
    const gradients = new Map(updates.map(({ parameter, gradient }) => [parameter, gradient]));
    this.#order = [...new Set([...this.#order, ...gradients.keys()])];
    this.#adoptRate();
    this.#setRate(this.paramGroups[0].lr);
    tf.tidy(() => {
      const scale = (gradient?: tf.Tensor) =>
        gradient && gradientScale !== 1 ? tf.mul(gradient, gradientScale) : gradient;
      const named = this.#order.map((parameter) => ({
        name: parameter.name,
        tensor: scale(gradients.get(parameter)) as tf.Tensor,
      }));
      this.#stock.applyGradients(named);
    });
  }

  /** Runs `action` with the base class's `slots` standing for the stock optimizer's own. */
  #withSlots<T>(action: () => T): T {
    const { slotLists } = optimizerInternals(this.#stock);
    this.#order.forEach((parameter, position) => {
      const slots = slotLists.flatMap(([key, list]) => (list[position] ? [[key, list[position].variable]] : []));
      if (slots.length > 0) this.slots.set(parameter, Object.fromEntries(slots));
    });
    try {
      return action();
    } finally {
      this.slots.clear();
    }
  }

  override stateDict(): State {
    this.#adoptRate();
    const state = this.#withSlots(() => super.stateDict());
    // The running powers of beta are saved as they are: recomputing them, as setWeights does, changes their last bits.
    const shared = Object.fromEntries(optimizerInternals(this.#stock).shared);
    return { ...state, shared, iterations: this.#stock.iterations };
  }

  override loadStateDict(state: State): void {
    const { fields, shared, slotLists } = optimizerInternals(this.#stock);
    this.#withSlots(() => {
      super.loadStateDict(state);
      this.#order = [...this.names.keys()].filter((parameter) => this.slots.has(parameter));
      for (const [key, list] of slotLists) {
        list.length = 0;
        this.#order.forEach((parameter, position) => {
          const variable = this.slots.get(parameter)?.[key];
          if (variable instanceof tf.Variable) list[position] = { originalName: `${parameter.name}/${key}`, variable };
        });
      }
    });
    for (const [key, variable] of shared) assignCopy(variable, (state.shared as Record<string, tf.Tensor>)[key]);
    fields.iterations_ = state.iterations as number;
  }

  /** The stock optimizer stays its owner's, who may go on using it, so it only gets its first rate back. */
  override dispose(): void {
    if (Object.is(optimizerInternals(this.#stock).fields.learningRate, this.#rateGiven))
      this.#setRate(this.paramGroups[0].initialLr);
  }
}

/** Gives a stock `tf.Optimizer` state by parameter name, exact resume and schedulers. */
export function fromTfjs(optimizer: tf.Optimizer, parameters: ParameterList): Optimizer {
  if (typeof optimizer?.applyGradients !== "function") {
    throw new UsageError(
      "fromTfjs takes a stock optimizer first, as in fromTfjs(tf.train.adam(), model.parameters()).",
    );
  }
  return new StockOptimizer(optimizer, parameters);
}
