import { existsSync } from "node:fs";
import { basename } from "node:path";
import {
  CausalLM,
  type DataModule,
  type FitOptions,
  type optim,
  seedEverything,
  Trainer,
  type TrainingModule,
} from "../../index.js";
import { ParallelStrategy } from "../../strategies/parallel.js";
import { UsageError } from "../../support/errors.js";
import { check, inRecipeWords } from "./issues.js";
import type { Recipe } from "./recipe.js";
import { Component, mapResolved, Options } from "./resolve.js";
import { fieldsOf } from "./schema.js";
import { recipeSchema } from "./sections.js";
import { childOf, joinKeys, mistake, type Setting, snakeCase } from "./setting.js";

export interface Job {
  trainer: Trainer;
  model: TrainingModule;
  /** For `validate`, `test` and `predict`. */
  runOptions: { datamodule?: DataModule; ckptPath?: string };
  /** For `fit`: the same, with the recipe's optimizer and scheduler. */
  fitOptions: FitOptions;
}

function buildOptions({ values, schema, setting, key }: Options): Record<string, unknown> {
  const built = mapResolved(values, (found) =>
    found instanceof Options ? buildOptions(found) : buildComponent(found),
  ) as Record<string, unknown>;
  if (schema) check(schema, built, setting, key, Object.keys(schema.shape));
  return built;
}

/** A constructor's complaint points at the line of the option that it mentions first, or else at the class. */
function construct<Instance>(options: Options, owner: Setting, key: string, make: (built: object) => Instance) {
  const built = buildOptions(options);
  try {
    return make(built);
  } catch (error) {
    if (!(error instanceof UsageError)) throw error;
    const words: string[] = error.message.match(/\w+/g) ?? [];
    const mentioned = words.map((word) => word[0].toLowerCase() + word.slice(1)).find((word) => word in options.values);
    const culprit = mentioned === undefined ? undefined : childOf(options.setting, mentioned);
    const message = inRecipeWords(error.message, Object.keys(options.schema?.shape ?? options.values));
    throw mistake(culprit ?? owner, culprit ? joinKeys(options.key, snakeCase(mentioned!)) : key, message);
  }
}

/** `leading` comes before the options: an optimizer's parameters, or a scheduler's optimizer. */
function buildComponent({ type, options, setting, key }: Component, ...leading: unknown[]): object {
  return construct(options, setting, key, (built) => new type(...leading, built));
}

/** A pretrained model that the Trainer would split is split as it loads, so that no rank ever reads the whole. */
function buildModelFor({ strategy }: Trainer, model: Component): object {
  const tensorParallel = strategy instanceof ParallelStrategy ? strategy.plannedSplit : undefined;
  if (!tensorParallel || (model.type as unknown) !== CausalLM) return buildComponent(model);
  return construct(model.options, model.setting, model.key, (built) => new CausalLM(built, { tensorParallel }));
}

/** Seeds, then builds fresh objects from a recipe. Nothing is written until one of the trainer's loops starts. */
export function buildJob(recipe: Recipe, { wholeModel = false } = {}): Job {
  if (recipe.seedEverything !== false) seedEverything(recipe.seedEverything);
  // The Trainer chooses the engine, so it comes before anything that makes tensors.
  const trainer = construct(recipe.trainer, recipe.trainer.setting, "trainer", (options) => new Trainer(options));
  const datamodule = recipe.data && (buildComponent(recipe.data) as DataModule);
  const model = (wholeModel ? buildComponent(recipe.model) : buildModelFor(trainer, recipe.model)) as TrainingModule;
  const { optimizer, lrScheduler, ckptPath } = recipe;
  if (ckptPath !== undefined && basename(ckptPath) === "best" && !existsSync(ckptPath)) {
    throw new UsageError(
      'ckpt_path is "best", which only the Trainer of that fit knows. Name a file in the run\'s checkpoints folder, or use "last".',
    );
  }
  const runOptions = { datamodule, ckptPath };
  const fitOptions: FitOptions = {
    ...runOptions,
    optimizer: optimizer && ((parameters) => buildComponent(optimizer, parameters) as optim.Optimizer),
    scheduler: lrScheduler && ((scheduled) => buildComponent(lrScheduler, scheduled) as optim.Scheduler),
  };
  return { trainer, model, runOptions, fitOptions };
}

/** The recipe's spelling of every option that its objects have, for messages that come from a running job. */
export function inWordsOf(recipe: Recipe, message: string): string {
  const owners = [recipe.model, recipe.data, recipe.optimizer, recipe.lrScheduler];
  const schemas = [recipeSchema, Trainer.options, ...owners.flatMap((owner) => owner?.options.schema ?? [])];
  return inRecipeWords(
    message,
    schemas.flatMap((schema) => Object.keys(fieldsOf(schema))),
  );
}
