import * as tf from "@tensorflow/tfjs";
import { listNames } from "../../nn/names.js";
import { pastStatesFreer } from "../../nn/recurrent-state.js";
import { clipByValue, clipScale, type Optimizer, type Scheduler } from "../../optim/index.js";
import { makeMasterWeight } from "../../optim/master-weights.js";
import type { Gradients } from "../../strategies/index.js";
import { UsageError } from "../../support/errors.js";
import { Switches } from "../checkpoints/switches.js";
import type { Run } from "../run.js";
import type { ClassWeight } from "../sample-weights.js";
import { constrainer, Penalties } from "../stock-arguments.js";
import type { TrainingModule } from "../training-module.js";
import { configure } from "./configuration.js";
import { GradientWindow } from "./gradient-window.js";
import { explainNonFiniteGradient } from "./non-finite.js";
import { dropEarlierSchedulers, type Schedule } from "./schedule.js";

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
  /** Schedulers that were made for the optimizer, but not handed to the Trainer. */
  readonly #strays: Scheduler[];
  readonly #module: TrainingModule<unknown>;

  constructor(run: Run) {
    const { module, request } = run;
    const { optimizer, original: given, schedules } = configure(run);
    this.#module = module;
    this.switches = new Switches(module);
    this.penalties = new Penalties(module);
    this.freePastStates = pastStatesFreer(module);
    this.classWeight = request.classWeight;
    this.#constrain = constrainer(module);
    this.optimizer = optimizer;
    this.schedules = schedules;
    const isHeld = (optimizer: unknown) =>
      Object.values(module).some(
        (field) => field === optimizer || (field instanceof tf.LayersModel && field.optimizer === optimizer),
      );
    this.#disposable = [...new Set([this.optimizer, given])].filter((optimizer) => !isHeld(optimizer));

    // The model may train again, under another Trainer or `model.fit`. Disposing a wrapper only gives the rate back.
    if (given !== optimizer) run.atEnd(() => optimizer.dispose());
    if (!isHeld(given)) run.atEnd(() => optimizer.frozen.forEach((parameter) => (parameter.trainable = true)));
    this.#strays = dropEarlierSchedulers(this.optimizer, this.schedules);
    const trained = this.optimizer.paramGroups.flatMap((group) => group.parameters.filter((each) => each.trainable));
    if (trained.filter(makeMasterWeight).length > 0) {
      run.notify("The 16-bit weights that train are held as float32 from here on, so that small updates are not lost.");
    }
    const saved = new Set(Object.values(module.stateDict()));
    const unsaved = optimizer
      .namedParameters()
      .flatMap(([name, each]) => (saved.has(each) || each.isDisposed ? [] : [name]));
    if (unsaved.length > 0) {
      run.notify(
        `Checkpoints will not hold ${listNames(unsaved, 3)}, which the optimizer trains. Keep each variable in a public field of the module.`,
      );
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

  /** Call when the fit ends. */
  reportIdleSchedulers(run: Run): void {
    for (const { constructor } of this.#strays.filter((scheduler) => !scheduler.hasStepped)) {
      run.notify(
        `A ${constructor.name} was made but never stepped. Return it from configureOptimizers() with its optimizer.`,
      );
    }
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
