import { z } from "zod";
import { DataModule, optim, Trainer, TrainingModule } from "../../index.js";
import { RECIPE_VERSION } from "./read.js";

const instanceOf = <Instance>(base: { prototype: Instance }, name: string) =>
  z.custom<Instance>((value) => Object.prototype.isPrototypeOf.call(base.prototype, Object(value)), {
    error: `expected a class that extends ${name}`,
  });

/** The top level of a recipe. */
export const recipeSchema = z.strictObject({
  version: z.literal(RECIPE_VERSION).default(RECIPE_VERSION).describe("Version of the recipe format"),
  seedEverything: z
    .union(
      [
        z
          .int()
          .min(0)
          .lt(2 ** 32),
        z.boolean(),
      ],
      { error: "expected a whole number below 2^32, true or false" },
    )
    .default(true)
    .describe("Seed for weights, data order and dropout; true picks one and records it, false seeds nothing"),
  trainer: Trainer.options.prefault({}).describe("Options of the Trainer"),
  model: instanceOf(TrainingModule, "TrainingModule").describe("The TrainingModule to run"),
  data: instanceOf(DataModule, "DataModule")
    .optional()
    .describe("The DataModule that supplies the batches, unless the model has its own loaders"),
  optimizer: instanceOf(optim.Optimizer, "optim.Optimizer").optional().describe("Replaces the model's own optimizer"),
  lrScheduler: instanceOf(optim.Scheduler, "optim.Scheduler")
    .optional()
    .describe("Replaces the model's own learning-rate scheduler"),
  ckptPath: z
    .union([z.literal("last"), z.string().meta({ path: true })])
    .optional()
    .describe('A checkpoint to resume from or to evaluate; "last" is that of the newest run'),
});
