import * as tf from "@tensorflow/tfjs";
import { z } from "zod";
import { adamUpdate } from "../backend/index.js";
import { groupParameters, optimizerOptions, type ParameterSource } from "./groups.js";
import { Optimizer, penalizedGradient, zerosFor, type Update } from "./optimizer.js";

export interface AdamSettings {
  lr: number;
  betas: [number, number];
  eps: number;
  weightDecay: number;
}

type Moments = { step: number; firstMoment: tf.Variable; secondMoment: tf.Variable };

const beta = z.number().min(0).lt(1);

function adamOptions(weightDecay: number, meaning: string) {
  return optimizerOptions({
    lr: z.number().nonnegative().default(1e-3).describe("Learning rate."),
    betas: z
      .tuple([beta, beta])
      .default([0.9, 0.999])
      .describe("Decay of the mean and of the mean square of gradients."),
    eps: z.number().positive().default(1e-8).describe("Added to the denominator."),
    weightDecay: z.number().nonnegative().default(weightDecay).describe(meaning),
  });
}

abstract class AdamBase extends Optimizer<AdamSettings> {
  /** @internal DeepSpeed's configs can turn it off. */
  correctsBias = true;

  protected advance(
    { parameter, gradient, group }: Update<AdamSettings>,
    weightDecay: number,
    gradientScale: number,
  ): void {
    if (!this.slots.has(parameter)) {
      this.slots.set(parameter, { step: 0, firstMoment: zerosFor(parameter), secondMoment: zerosFor(parameter) });
    }
    const moments = this.slots.get(parameter) as Moments;
    const { lr, betas, eps } = group;
    moments.step++;
    const step = this.correctsBias ? moments.step : Infinity;
    adamUpdate(
      { parameter, gradient, firstMoment: moments.firstMoment, secondMoment: moments.secondMoment },
      { lr, beta1: betas[0], beta2: betas[1], eps, weightDecay, step, gradientScale },
    );
  }
}

/** Adam with decoupled weight decay, as `torch.optim.AdamW`. */
export class AdamW extends AdamBase {
  static readonly options = adamOptions(0.01, "Each step shrinks the weights by lr times this.");

  constructor(parameters: ParameterSource<AdamSettings>, options?: z.input<typeof AdamW.options>) {
    super("AdamW", groupParameters("AdamW", AdamW.options, parameters, options));
  }

  protected update(updates: Update<AdamSettings>[], gradientScale: number): void {
    for (const update of updates) this.advance(update, update.group.weightDecay, gradientScale);
  }
}

/** As `torch.optim.Adam`: weight decay is an L2 term in the gradient. */
export class Adam extends AdamBase {
  static readonly options = adamOptions(0, "This times the weight is added to the gradient.");

  constructor(parameters: ParameterSource<AdamSettings>, options?: z.input<typeof Adam.options>) {
    super("Adam", groupParameters("Adam", Adam.options, parameters, options));
  }

  protected update(updates: Update<AdamSettings>[], gradientScale: number): void {
    for (const update of updates) {
      if (update.group.weightDecay === 0) this.advance(update, 0, gradientScale);
      else tf.tidy(() => this.advance({ ...update, gradient: penalizedGradient(update, gradientScale) }, 0, 1));
    }
  }
}
