import * as tf from "@tensorflow/tfjs";
import type { Gradients } from "../../strategies/index.js";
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
  add(variables: tf.Variable[], gradients: (tf.Tensor | undefined)[], weight: number): void {
    if (this.isEmpty) this.#unit = weight;
    this.#weight += weight;
    const share = weight / this.#unit;
    // Autograd may give one tensor to several variables, so each sum gets a handle of its own.
    const seen = new Set<tf.Tensor>();
    const spent: tf.Tensor[] = [];
    variables.forEach((variable, index) => {
      const gradient = gradients[index];
      if (!gradient) return;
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

  stateDict(parameters: Iterable<[string, tf.Variable]>): State {
    const sums: State = {};
    for (const [name, variable] of parameters) {
      const sum = this.#sums.get(variable);
      if (sum) sums[name] = sum;
    }
    return { sums, unit: this.#unit, weight: this.#weight };
  }

  loadStateDict(state: State, parameters: Iterable<[string, tf.Variable]>): void {
    const sums = state.sums as Record<string, tf.Tensor | undefined>;
    for (const [name, variable] of parameters) if (sums[name]) this.#sums.set(variable, tf.clone(sums[name]));
    this.#unit = state.unit as number;
    this.#weight = state.weight as number;
  }
}
