import type * as tf from "@tensorflow/tfjs";
import type { Group } from "../../distributed/index.js";
import type { EarlyAverage } from "../strategy.js";

/** Averages one batch's gradients during its backward pass, provided that every rank gets the same ones. */
export class AverageDuringBackward implements EarlyAverage {
  weight = 0;
  /** Once finished: whether the gradients are the mean over the ranks. Every rank has the same answer. */
  hasAveraged = false;
  #hasBegun = false;

  constructor(
    private readonly group: Group,
    /** In the same order on every rank. */
    private readonly parameters: tf.Tensor[],
  ) {}

  begin(xs: tf.Tensor[]): void {
    const numbers = new Map(this.parameters.map((parameter, index) => [parameter, index]));
    this.#hasBegun = true;
    this.group.beginAverages(
      this.weight,
      xs.map((x) => numbers.get(x) ?? numbers.size),
    );
  }

  take(gradient: tf.Tensor): tf.Tensor {
    return this.group.startAverage(gradient);
  }

  end(): void {
    // A rank without a backward pass says so, or the others would wait for it.
    if (!this.#hasBegun) this.group.beginAverages(0, []);
    this.#hasBegun = true;
    this.hasAveraged = this.group.finishAverages();
  }
}
