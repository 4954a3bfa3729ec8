import * as tf from "@tensorflow/tfjs";
import { pastStatesFreer } from "../../nn/recurrent-state.js";
import { clipByValue, clipScale, fromTfjs, Optimizer, Scheduler } from "../../optim/index.js";
import { makeMasterWeight } from "../../optim/master-weights.js";
import type { Gradients } from "../../strategies/index.js";
import { UsageError } from "../../support/errors.js";
import { suggest } from "../../support/options.js";
import { Switches } from "../checkpoints/switches.js";
import type { Run } from "../run.js";
import type { ClassWeight } from "../sample-weights.js";
import { constrainer, Penalties } from "../stock-arguments.js";
import type { SchedulerConfig, TrainingModule } from "../training-module.js";
import { GradientWindow } from "./gradient-window.js";
import { explainNonFiniteGradient } from "./non-finite.js";
import { Schedule } from "./schedule.js";

type Configuration = { optimizer: Optimizer | tf.Optimizer } & Partial<SchedulerConfig>;

const CONFIGURATION_KEYS = ["optimizer", "scheduler", "interval", "monitor"];

const isOptimizer = (value: unknown): value is Optimizer | tf.Optimizer =>
  value instanceof Optimizer || typeof (value as tf.Optimizer | undefined)?.applyGradients === "function";

function configure({ module, request }: Run): Configuration {
  if (!request.optimizer && !module.configureOptimizers) {
    throw new UsageError(
      `${module.constructor.name} has no optimizer. Add configureOptimizers() to it, or name an optimizer in the recipe.`,
    );
  }
  const given = request.optimizer ? request.optimizer(module.parameters()) : module.configureOptimizers?.();
  if (isOptimizer(given)) return { optimizer: given };
  if (!isOptimizer(given?.optimizer)) {
    throw new UsageError(
      "configureOptimizers() must return one optimizer, or { optimizer, scheduler }. For several rates, use parameter groups.",
    );
  }
  const unknown = Object.keys(given).find((key) => !CONFIGURATION_KEYS.includes(key));
  if (unknown)
    throw new UsageError(
      `configureOptimizers() returned the key "${unknown}". ${suggest(unknown, CONFIGURATION_KEYS)}`,
    );
  if (given.scheduler && request.scheduler) {
    throw new UsageError(
      `${module.constructor.name} already puts a scheduler on its optimizer. To use another scheduler, give an optimizer with it.`,
    );
  }
  return given;
}

/** A fit's optimizer and schedulers, and the gradients that wait for them. */
export class Optimization {
  readonly optimizer: Optimizer;
  readonly schedules: Schedule[];
  readonly window = new GradientWindow();
  readonly switches: Switches;
  readonly penalties: Penalties;
  readonly freePastStates: () => void;
  readonly classWeight: ClassWeight | undefined;
  readonly #constrain: (updated: Gradients) => void;
  /** True while the gradients are in neither the window nor the weights. */
  isStepping = false;
  /** Optimizers that were made for this fit. One that the module holds may serve the next fit too. */
  readonly #disposable: (Optimizer | tf.Optimizer)[];
  readonly #module: TrainingModule<unknown>;

  constructor(run: Run) {
    const { module, request } = run;
    const { optimizer: given, ...scheduling } = configure(run);
    this.#module = module;
    this.switches = new Switches(module);
    this.penalties = new Penalties(module);
    this.freePastStates = pastStatesFreer(module);
    this.classWeight = request.classWeight;
    this.#constrain = constrainer(module);
    this.optimizer = given instanceof Optimizer ? given : fromTfjs(given, module.namedParameters());
    const isHeld = (optimizer: unknown) =>
      Object.values(module).some(
        (field) => field === optimizer || (field instanceof tf.LayersModel && field.optimizer === optimizer),
      );
    this.#disposable = [...new Set([this.optimizer, given])].filter((optimizer) => !isHeld(optimizer));

    const made = request.scheduler?.(this.optimizer) ?? scheduling;
    const config = made instanceof Scheduler ? { scheduler: made } : made;
    this.schedules = [config.scheduler ?? []]
      .flat()
      .map((scheduler) => new Schedule(scheduler, this.optimizer, config));
    const trained = this.optimizer.paramGroups.flatMap((group) => group.parameters.filter((each) => each.trainable));
    if (trained.filter(makeMasterWeight).length > 0) {
      run.notify("The 16-bit weights that train are held as float32 from here on, so that small updates are not lost.");
    }
    run.trainer.strategy.setupOptimizer?.(module, this.optimizer, { outlivesFit: isHeld(given) });
  }

  /** Asked for each batch, because a callback may freeze or unfreeze parameters. */
  trainableVariables(): tf.Variable[] {
    const variables = this.optimizer.paramGroups.flatMap((group) => group.parameters.filter((each) => each.trainable));
    if (variables.length > 0) return variables;
    throw new UsageError(`${this.#module.constructor.name} has no trainable parameters. Unfreeze at least one.`);
  }

  /** Applies the gathered gradients and counts a step. Returns false if there were none. */
  async step(run: Run): Promise<boolean> {
    const { strategy, precisionPlugin, progress, metrics } = run.trainer;
    if (strategy.allGather("an optimizer step", this.window.isEmpty).every(Boolean)) return false;
    const local = this.window.takeMean();
    const made = [...local.gradients.values()];
    const gradients = strategy.reduceGradients(local);
    this.isStepping = true;
    try {
      if (precisionPlugin.shouldStep([...gradients.values()])) {
        made.push(...gradients.values());
        await run.emit("beforeOptimizerStep", { optimizer: this.optimizer, gradients });
        run.timed("optimizer step", () =>
          run.fallbacks.measure(() => tf.tidy(() => this.#clipAndApply(run, gradients))),
        );
      }
    } finally {
      this.isStepping = false;
      for (const gradient of [...made, ...gradients.values()]) gradient.dispose();
    }
    progress.globalStep++;
    metrics.publish(metrics.trainStep, run.trainer.isLoggingStep);
    this.advanceSchedules(run, "step");
    return true;
  }

  advanceSchedules(run: Run, interval: "step" | "epoch"): void {
    for (const schedule of this.schedules) if (schedule.interval === interval) schedule.advance(run);
  }

  dispose(): void {
    this.window.dispose();
    for (const optimizer of this.#disposable.splice(0)) optimizer.dispose();
  }

  #clipAndApply(run: Run, gradients: Gradients): void {
    const { strategy, settings } = run.trainer;
    const limit = settings.gradientClipVal;
    let scale = 1;
    if (limit && settings.gradientClipAlgorithm === "value") {
      const clipped = clipByValue(gradients.values(), limit);
      gradients = new Map([...gradients.keys()].map((variable, index) => [variable, clipped[index]]));
    } else if (limit) {
      const norm = strategy.gradientNorm(gradients);
      if (!Number.isFinite(norm)) throw explainNonFiniteGradient(run, gradients);
      scale = clipScale(norm, limit);
    }
    strategy.optimizerStep(this.optimizer, gradients, scale);
    this.#constrain(gradients);
  }
}
