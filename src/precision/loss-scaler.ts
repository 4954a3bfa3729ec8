import { z } from "zod";
import type { State, Stateful } from "../support/state.js";

export const lossScaleOptions = z.strictObject({
  initScale: z.number().positive().default(65536).describe("The first loss scale."),
  growthFactor: z.number().gt(1).default(2).describe("Multiplies the scale after a run of finite steps."),
  backoffFactor: z.number().positive().lt(1).default(0.5).describe("Multiplies the scale when a step overflows."),
  growthInterval: z.int().positive().default(2000).describe("Finite steps in a row before the scale grows."),
});

/** Dynamic loss scaling, by the rules of PyTorch's GradScaler. */
export class LossScaler implements Stateful {
  scale: number;
  skippedSteps = 0;
  private finiteSteps = 0;

  constructor(private readonly options: z.output<typeof lossScaleOptions>) {
    this.scale = Math.fround(options.initScale);
  }

  update(isFinite: boolean): void {
    const { growthFactor, backoffFactor, growthInterval } = this.options;
    if (!isFinite) {
      this.scale = Math.fround(this.scale * backoffFactor);
      this.finiteSteps = 0;
      this.skippedSteps++;
    } else if (++this.finiteSteps >= growthInterval) {
      const grown = Math.fround(this.scale * growthFactor);
      if (Number.isFinite(grown)) this.scale = grown;
      this.finiteSteps = 0;
    }
  }

  stateDict(): State {
    const { growthFactor, backoffFactor, growthInterval } = this.options;
    return {
      scale: this.scale,
      growth_factor: growthFactor,
      backoff_factor: backoffFactor,
      growth_interval: growthInterval,
      _growth_tracker: this.finiteSteps,
      skipped_steps: this.skippedSteps,
    };
  }

  /** The factors stay as this run configured them. */
  loadStateDict(state: State): void {
    this.scale = state.scale as number;
    this.finiteSteps = state._growth_tracker as number;
    this.skippedSteps = state.skipped_steps as number;
  }
}
