/** On the native engine, each stock optimizer updates each variable in one pass. */
import * as tf from "@tensorflow/tfjs";
import { runKernel } from "./engine-hook.js";
import { applyAdam } from "./fused/optimizer.js";
import { declareTraits } from "./kernel-traits.js";
import { adamParts, updateRuleOf, type OptimizerSlot } from "./layers-internals.js";
import { isNative, storageOf } from "./storage.js";

type Gradients = Parameters<tf.Optimizer["applyGradients"]>[0];

const listed = (gradients: Gradients) =>
  Array.isArray(gradients) ? gradients : Object.entries(gradients).map(([name, tensor]) => ({ name, tensor }));

function newSlot(parameter: tf.Variable, kind: string): OptimizerSlot {
  return {
    originalName: `${parameter.name}/${kind}`,
    variable: tf.tidy(() => tf.fill(parameter.shape, 0).variable(false)),
  };
}

// The state stays in the stock fields, so saving the optimizer and changing the engine both still work.
const stockAdamStep = tf.AdamOptimizer.prototype.applyGradients;
tf.AdamOptimizer.prototype.applyGradients = function (gradients) {
  const named = listed(gradients);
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

declareTraits(["UpdateParameter"], { exempt: true });

/** False where the stock code has to run: at the first step, which makes the slots, and for 16-bit weights. */
function updateInOnePass(optimizer: tf.Optimizer, gradients: Gradients): boolean {
  if (!isNative()) return false;
  const { slotLists, settings, finish } = updateRuleOf(optimizer);
  const updates = listed(gradients).map(({ name, tensor }, position) => ({
    gradient: tensor as tf.Tensor | undefined,
    state: [tf.engine().registeredVariables[name], ...slotLists.map((slots) => slots[position]?.variable)],
  }));
  const fits = ({ gradient, state }: (typeof updates)[number]) =>
    state.every((x) => x?.dtype === "float32" && storageOf(x) === "float32") &&
    (!gradient || (gradient.dtype === "float32" && state.every((x) => tf.util.arraysEqual(x.shape, gradient.shape))));
  if (!updates.every(fits)) return false;
  for (const { gradient, state } of updates) {
    if (!gradient) continue;
    // A gradient that is the variable itself must keep its values while they are overwritten.
    tf.tidy(() => {
      const updated = runKernel<tf.Tensor[]>("UpdateParameter", [tf.clone(gradient), ...state], settings);
      state.forEach((variable, i) => variable.assign(updated[i]));
    });
  }
  finish();
  return true;
}

for (const { prototype } of [
  tf.SGDOptimizer,
  tf.MomentumOptimizer,
  tf.RMSPropOptimizer,
  tf.AdagradOptimizer,
  tf.AdadeltaOptimizer,
  tf.AdamaxOptimizer,
]) {
  const stock = prototype.applyGradients;
  prototype.applyGradients = function (this: tf.Optimizer, gradients: Gradients) {
    // A subclass may have other fields, or mean other things by them.
    if (Object.getPrototypeOf(this) !== prototype || !updateInOnePass(this, gradients))
      stock.call(this, gradients as never);
  };
}
