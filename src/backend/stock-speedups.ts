/** On the native engine, the commonest stock layers and their usual loss run on fused kernels. */
import * as tf from "@tensorflow/tfjs";
import { carriesGradient } from "./engine-hook.js";
import { layerNorm } from "./fused/ops.js";
import { canFuse, fusedConv2d, fusedDense, probabilityLoss, type FusedActivation } from "./fused/stock-ops.js";
import {
  conv2dParts,
  denseParts,
  hasCallHook,
  layerNormalizationParts,
  stockLayerPrototype,
} from "./layers-internals.js";

/** Where `fast` returns nothing, the stock code runs, which also has the messages for bad input. */
function speedUp(className: string, fast: (layer: tf.layers.Layer, x: tf.Tensor) => tf.Tensor | undefined): void {
  const prototype = stockLayerPrototype(className);
  const stock = prototype.call;
  prototype.call = function (inputs, kwargs) {
    const [x, ...others] = [inputs].flat();
    const suits = canFuse() && others.length === 0 && x.dtype === "float32" && x.size > 0 && !hasCallHook(this);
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
