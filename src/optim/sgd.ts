import * as tf from "@tensorflow/tfjs";
import { z } from "zod";
import { UsageError } from "../support/errors.js";
import { groupParameters, optimizerOptions, type ParameterSource } from "./groups.js";
import { Optimizer, penalizedGradient, zerosFor, type Update } from "./optimizer.js";

export interface SGDSettings {
  lr: number;
  momentum: number;
  nesterov: boolean;
  weightDecay: number;
}

/** Stochastic gradient descent, as `torch.optim.SGD`. */
export class SGD extends Optimizer<SGDSettings> {
  static readonly options = optimizerOptions({
    lr: z.number().nonnegative().default(1e-3).describe("Learning rate."),
    momentum: z.number().min(0).lt(1).default(0).describe("Share of the last step's velocity that is kept."),
    nesterov: z.boolean().default(false).describe("Look one step ahead along the velocity. Needs momentum."),
    weightDecay: z.number().nonnegative().default(0).describe("This times the weight is added to the gradient."),
  });

  constructor(parameters: ParameterSource<SGDSettings>, options?: z.input<typeof SGD.options>) {
    super("SGD", groupParameters("SGD", SGD.options, parameters, options));
    if (this.paramGroups.some(({ nesterov, momentum }) => nesterov && momentum === 0)) {
      throw new UsageError("SGD: nesterov needs a momentum above 0. Set momentum, for example to 0.9.");
    }
  }

  protected update(updates: Update<SGDSettings>[], gradientScale: number): void {
    for (const update of updates) {
      const { parameter, group } = update;
      tf.tidy(() => {
        const gradient = penalizedGradient(update, gradientScale);
        const direction = group.momentum === 0 ? gradient : this.#withMomentum({ ...update, gradient });
        parameter.assign(tf.sub(parameter, tf.mul(direction, group.lr)));
      });
    }
  }

  #withMomentum({ parameter, gradient, group }: Update<SGDSettings>): tf.Tensor {
    if (!this.slots.has(parameter)) this.slots.set(parameter, { velocity: zerosFor(parameter) });
    const velocity = this.slots.get(parameter)?.velocity as tf.Variable;
    velocity.assign(tf.add(tf.mul(velocity, group.momentum), gradient));
    return group.nesterov ? tf.add(gradient, tf.mul(velocity, group.momentum)) : velocity;
  }
}
