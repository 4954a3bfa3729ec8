import { z } from "zod";
import { type Trainer, type TrainerEvent, UsageError } from "../src/api.js";

export const modeOption = z
  .enum(["min", "max"])
  .default("min")
  .describe("Whether a lower or a higher value is better.");

/** Follows one metric, and gives each of its values once: after a validation if it comes from there, else after an epoch. */
export class MetricWatch {
  /** Belongs in the owner's saved state, or a resumed epoch would count the last validation again. */
  comesFromValidation = false;
  private hasValidated = false;
  private beforeValidation: number | undefined;

  constructor(
    private readonly owner: string,
    private readonly name: string,
  ) {}

  reset(): void {
    this.comesFromValidation = this.hasValidated = false;
  }

  validationStarts(trainer: Trainer): void {
    this.beforeValidation = trainer.callbackMetrics[this.name];
  }

  afterValidation({ trainer, metrics }: TrainerEvent<"validationEnd">): number | undefined {
    const value = trainer.callbackMetrics[this.name];
    this.hasValidated = true;
    // A hook can log a metric of its own during validation, and then only the change shows it.
    this.comesFromValidation ||= this.name in metrics || !Object.is(value, this.beforeValidation);
    return this.comesFromValidation ? value : undefined;
  }

  /** The latest value, unless it is validation's. */
  duringTraining(trainer: Trainer): number | undefined {
    return this.comesFromValidation ? undefined : trainer.callbackMetrics[this.name];
  }

  afterEpoch(trainer: Trainer): number | undefined {
    const { checkValEveryNEpoch, valCheckInterval, enableCheckpointing } = trainer.settings;
    const validatesEachEpoch = checkValEveryNEpoch === 1 && typeof valCheckInterval === "string";
    if (!(this.name in trainer.callbackMetrics) && (this.hasValidated || validatesEachEpoch)) {
      const rescue = enableCheckpointing ? ` The run so far is saved in ${trainer.saveCheckpoint()}` : "";
      throw new UsageError(this.describeAbsence(trainer) + rescue);
    }
    return this.duringTraining(trainer);
  }

  /** A short fit can end before anything shows that the name is wrong. */
  warnIfNeverLogged({ trainer, reason }: TrainerEvent<"fitEnd">): void {
    if (this.name in trainer.callbackMetrics || reason === "interrupted" || !trainer.isGlobalZero) return;
    console.warn(`Trencadis warning: ${this.describeAbsence(trainer)}`);
  }

  private describeAbsence(trainer: Trainer): string {
    const logged = Object.keys(trainer.callbackMetrics).join(", ");
    return `${this.owner} monitors "${this.name}", which has not been logged. Log it, or monitor one of: ${logged}.`;
  }
}
