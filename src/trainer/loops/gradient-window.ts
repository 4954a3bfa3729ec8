import * as tf from "@tensorflow/tfjs";
import type { Gradients, Strategy } from "../../strategies/index.js";
import type { State } from "../../support/state.js";

/** The gradients of the batches since the last optimizer step, each weighted by the samples or tokens behind it. */
export class GradientWindow {
  /** Sums in units of the first batch's weight, so that a window of one batch costs no arithmetic. */
  #sums: Gradients = new Map();
  #unit = 0;
  #weight = 0;

  get isEmpty(): boolean {
    return this.#weight === 0;
  }

  /** Takes ownership of `gradients`. */
  add(gradients: Gradients, weight: number): void {
    if (this.isEmpty) this.#unit = weight;
    this.#weight += weight;
    const share = weight / this.#unit;
    // Autograd may give one tensor to several variables, so each sum gets a handle of its own.
    const seen = new Set<tf.Tensor>();
    const spent: tf.Tensor[] = [];
    gradients.forEach((gradient, variable) => {
      const sum = this.#sums.get(variable);
      const next = tf.tidy(() => {
        const weighted = share === 1 ? gradient : tf.mul(gradient, share);
        return sum ? tf.add(sum, weighted) : seen.has(weighted) ? tf.clone(weighted) : weighted;
      });
      if (next === gradient) seen.add(gradient);
      else if (!seen.has(gradient)) spent.push(gradient);
      sum?.dispose();
      this.#sums.set(variable, next);
    });
    tf.dispose(spent.filter((gradient) => !seen.has(gradient)));
  }

  /** The weighted mean, which the caller then owns. The window is empty afterwards. */
  takeMean(): { gradients: Gradients; weight: number } {
    const [gradients, weight] = [this.#sums, this.#weight];
    if (weight !== this.#unit) {
      for (const [variable, sum] of gradients) {
        gradients.set(
          variable,
          tf.tidy(() => tf.mul(sum, this.#unit / weight)),
        );
        sum.dispose();
      }
    }
    this.#sums = new Map();
    this.#weight = 0;
    return { gradients, weight };
  }

  dispose(): void {
    tf.dispose([...this.#sums.values()]);
    this.#sums.clear();
    this.#weight = 0;
  }

  /** The same whatever the strategy. It may make tensors, so call it in `tf.tidy`. */
  stateDict(parameters: [string, tf.Variable][], strategy: Strategy): State {
    const { sums, unit, weight } = strategy.fullGradients({ sums: this.#sums, unit: this.#unit, weight: this.#weight });
    const named = parameters.flatMap(([name, variable]) => (sums.has(variable) ? [[name, sums.get(variable)]] : []));
    return { sums: Object.fromEntries(named), unit, weight };
  }

  loadStateDict(state: State, parameters: [string, tf.Variable][], strategy: Strategy): void {
    const saved = state as { sums: Record<string, tf.Tensor | undefined>; unit: number; weight: number };
    const whole: Gradients = new Map();
    for (const [name, variable] of parameters) if (saved.sums[name]) whole.set(variable, saved.sums[name]);
    const { sums, unit, weight } = strategy.localGradients({ ...saved, sums: whole });
    for (const [variable, sum] of sums) this.#sums.set(variable, sum === whole.get(variable) ? tf.clone(sum) : sum);
    this.#unit = unit;
    this.#weight = weight;
  }
}
