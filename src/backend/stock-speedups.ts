/** On the native engine, the commonest stock layers, their usual loss and the stock Adam run on fused kernels. */
import * as tf from "@tensorflow/tfjs";
import { carriesGradient } from "./engine-hook.js";
import { layerNorm } from "./fused/ops.js";
import { applyAdam } from "./fused/optimizer.js";
import { canFuse, fusedConv2d, fusedDense, probabilityLoss, type FusedActivation } from "./fused/stock-ops.js";
import {
  adamParts,
  conv2dParts,
  denseParts,
  layerNormalizationParts,
  stockLayerPrototype,
  type OptimizerSlot,
} from "./layers-internals.js";
import { isNative } from "./storage.js";

/** Where `fast` returns nothing, the stock code runs, which also has the messages for bad input. */
function speedUp(className: string, fast: (layer: tf.layers.Layer, x: tf.Tensor) => tf.Tensor | undefined): void {
  const prototype = stockLayerPrototype(className);
  const stock = prototype.call;
  prototype.call = function (inputs, kwargs) {
    const [x, ...others] = [inputs].flat();
    const suits = canFuse() && others.length === 0 && x.dtype === "float32" && x.size > 0;
    return (suits && tf.tidy(() => fast(this, x))) || stock.call(this, inputs, kwargs);
  };
}

function activated(layer: tf.layers.Layer, multiply: (activation: FusedActivation) => tf.Tensor): tf.Tensor {
  const { activation } = denseParts(layer);
  return activation.getClassName() === "relu" ? multiply("relu") : activation.apply(multiply("linear"));
}

speedUp("Dense", (layer, x) => {
  const { kernel, bias } = denseParts(layer);
  if (x.rank < 2 || x.shape.at(-1) !== kernel.shape[0]) return undefined;
  return activated(layer, (activation) => fusedDense(x, kernel.read(), bias?.read(), activation));
});

speedUp("Conv2D", (layer, x) => {
  const { kernel, bias, strides, dilationRate: dilations, padding, dataFormat } = conv2dParts(layer);
  const isPlain = tf.backend_util.eitherStridesOrDilationsAreOne(strides, dilations) && dataFormat === "channelsLast";
  if (!isPlain || (padding !== "same" && padding !== "valid")) return undefined;
  const geometry = { strides, dilations, pad: padding } as const;
  return activated(layer, (activation) => fusedConv2d(x, kernel.read(), bias?.read(), activation, geometry));
});

speedUp("LayerNormalization", (layer, x) => {
  const { axis, epsilon, gamma, beta } = layerNormalizationParts(layer);
  if (!gamma || axis.length !== 1 || axis[0] !== x.rank - 1) return undefined;
  return layerNorm(x, gamma.read(), beta?.read(), epsilon);
});

const stockCompile = tf.LayersModel.prototype.compile;
tf.LayersModel.prototype.compile = function (settings) {
  stockCompile.call(this, settings);
  if (settings.loss !== "categoricalCrossentropy") return;
  this.lossFunctions = this.lossFunctions.map((stock) => (targets, probabilities) => {
    const suits = canFuse() && probabilities.rank > 0 && tf.util.arraysEqual(targets.shape, probabilities.shape);
    return (suits && !carriesGradient(targets) ? probabilityLoss : stock)(targets, probabilities);
  });
};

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
