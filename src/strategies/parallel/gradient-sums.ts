import * as tf from "@tensorflow/tfjs";
import { toStorage } from "../../backend/index.js";
import type { Group } from "../../distributed/index.js";
import type { Gradients } from "../strategy.js";

interface GradientSum {
  group: Group;
  /** In the same order on every rank. */
  parameters: tf.Variable[];
  gradients: Gradients;
  /** What each rank's gradients are multiplied by. */
  factors: number[];
  /** Gives each rank only its slice of every sum, flattened. */
  scatter?: boolean;
  /** Disposes each gradient once it is summed, so that two whole sets never exist at once. */
  consume?: boolean;
}

/** A parameter that only some ranks used counts as zero on the others. One that none used gets no gradient. */
export function sumGradients({ group, parameters, gradients, factors, scatter, consume }: GradientSum): Gradients {
  const own = Uint8Array.from(parameters, (parameter) => Number(gradients.has(parameter)));
  const usage = group.allGatherValues(own, "summing gradients");
  const sums: Gradients = new Map();
  // Autograd may give one tensor to several parameters.
  const lastUsers = new Map(parameters.map((parameter) => [gradients.get(parameter), parameter]));
  parameters.forEach((parameter, index) => {
    if (!usage.some((used) => used[index])) return;
    const gradient = gradients.get(parameter);
    const sum = tf.tidy(() => {
      const term = gradient ? toStorage(gradient, "float32") : tf.zeros(parameter.shape);
      return scatter
        ? group.reduceScatter(tf.reshape(term, [term.size]), {}, factors)
        : group.allReduce(term, "sum", factors);
    });
    sums.set(parameter, sum);
    if (consume && lastUsers.get(gradient) === parameter) gradient?.dispose();
  });
  return sums;
}
