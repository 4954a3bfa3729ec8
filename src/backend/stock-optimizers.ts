/** On the native engine, the stock Adam updates each variable in one pass. */
import * as tf from "@tensorflow/tfjs";
import { applyAdam } from "./fused/optimizer.js";
import { adamParts, type OptimizerSlot } from "./layers-internals.js";
import { isNative } from "./storage.js";

function newSlot(parameter: tf.Variable, kind: string): OptimizerSlot {
  return {
    originalName: `${parameter.name}/${kind}`,
    variable: tf.tidy(() => tf.fill(parameter.shape, 0).variable(false)),
  };
}

// The state stays in the stock fields, so saving the optimizer and changing the engine both still work.
const stockAdamStep = tf.AdamOptimizer.prototype.applyGradients;
tf.AdamOptimizer.prototype.applyGradients = function (gradients) {
  const named = Array.isArray(gradients)
    ? gradients
    : Object.entries(gradients).map(([name, tensor]) => ({ name, tensor }));
  const variables = tf.engine().registeredVariables;
  const adam = adamParts(this);
  const fits = ({ name, tensor }: { name: string; tensor?: tf.Tensor }, position: number) => {
    const others = [tensor, adam.accumulatedFirstMoment[position]?.variable];
    return (
      variables[name]?.dtype === "float32" &&
      others.every((x) => !x || tf.util.arraysEqual(x.shape, variables[name].shape))
    );
  };
  if (!isNative() || !named.every(fits)) return stockAdamStep.call(this, gradients);

  const { learningRate, beta1, beta2, epsilon: eps } = adam;
  const [power1, power2] = [adam.accBeta1, adam.accBeta2].map((power) => power.dataSync()[0]);
  const [stepSize, rootScale] = [learningRate / (1 - power1), 1 / Math.sqrt(1 - power2)];
  named.forEach(({ name, tensor: gradient }, position) => {
    const parameter = variables[name];
    const firstMoment = (adam.accumulatedFirstMoment[position] ??= newSlot(parameter, "m")).variable;
    const secondMoment = (adam.accumulatedSecondMoment[position] ??= newSlot(parameter, "v")).variable;
    if (!gradient) return;
    applyAdam(
      { parameter, firstMoment, secondMoment, gradient },
      { gradientScale: 1, keep: 1, beta1, beta2, eps, stepSize, rootScale },
    );
  });
  tf.tidy(() => {
    adam.accBeta1.assign(tf.scalar(power1 * Math.fround(beta1)));
    adam.accBeta2.assign(tf.scalar(power2 * Math.fround(beta2)));
  });
  adam.incrementIterations();
};
