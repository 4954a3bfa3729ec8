/** On the native engine, the commonest stock layers run on fused kernels. */
import * as tf from "@tensorflow/tfjs";
import { channelMoments, normalizeChannels, updateAverage } from "./fused/batch-norm.js";
import { dropout } from "./fused/dropout.js";
import { layerNorm } from "./fused/ops.js";
import { activatePending, addToPending, normalizeLater } from "./fused/pending-norm.js";
import { canFuse, fusedConv2d, fusedDense, relu6, type FusedActivation } from "./fused/stock-ops.js";
import {
  batchNormalizationParts,
  conv2dParts,
  denseParts,
  dropoutParts,
  hasCallHook,
  layerNormalizationParts,
  rectifierParts,
  stockLayerPrototype,
  variableOf,
  type Activation,
} from "./layers-internals.js";
import { callRecurrent, type RecurrentCall } from "./stock-recurrent.js";

type FastCall = (layer: tf.layers.Layer, x: tf.Tensor, settings: RecurrentCall) => tf.Tensor | tf.Tensor[] | undefined;

/** Where `fast` returns nothing, the stock code runs, which also has the messages for bad input. */
function speedUp(className: string, fast: FastCall, isAvailable = canFuse): void {
  const prototype = stockLayerPrototype(className);
  const stock = prototype.call;
  prototype.call = function (inputs, kwargs) {
    const [x, ...others] = [inputs].flat();
    const suits = isAvailable() && others.length === 0 && x.dtype === "float32" && x.size > 0 && !hasCallHook(this);
    return (suits && tf.tidy(() => fast(this, x, kwargs ?? {}))) || stock.call(this, inputs, kwargs);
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

function rectifierOf(layer: tf.layers.Layer): "relu" | "relu6" | undefined {
  const { activation, maxValue } = rectifierParts(layer);
  if (layer.getClassName() === "ReLU")
    return maxValue === 6 ? "relu6" : (maxValue ?? undefined) === undefined ? "relu" : undefined;
  const name = layer.getClassName() === "Activation" && activation?.getClassName();
  return name === "relu" || name === "relu6" ? name : undefined;
}

/** Whether a model hands the layer's output to a rectifier and nothing else, directly or through a sum. */
function feedsFusible({ outboundNodes }: tf.layers.Layer): boolean {
  const isFusible = (next: tf.layers.Layer) => (next.getClassName() === "Add" ? feedsFusible(next) : rectifierOf(next));
  return outboundNodes.length === 1 && !!isFusible(outboundNodes[0].outboundLayer);
}

function rectifyPending(layer: tf.layers.Layer, x: tf.Tensor): tf.Tensor | undefined {
  const rectifier = rectifierOf(layer);
  return rectifier && activatePending(x, rectifier);
}

speedUp("BatchNormalization", (layer, input, { training }) => {
  const { axis, epsilon: eps, momentum, gamma, beta, movingMean, movingVariance } = batchNormalizationParts(layer);
  const [channelAxis, last] = [axis < 0 ? axis + input.rank : axis, input.rank - 1];
  if (input.rank < 2 || input.rank > 4 || input.shape[channelAxis] !== movingMean.shape[0]) return undefined;
  const order = [...input.shape.keys()].with(channelAxis, last).with(last, channelAxis);
  const swap = (tensor: tf.Tensor) => (channelAxis === last ? tensor : tf.transpose(tensor, order));
  const x = swap(input);
  const averages = [movingMean, movingVariance].map(variableOf);
  const [mean, variance] = training ? channelMoments(x) : averages;
  if (training) [mean, variance].forEach((value, i) => updateAverage(averages[i], value, 1 - momentum));
  const weight = gamma?.read() ?? tf.fill(mean.shape, 1, "float32");
  const bias = beta?.read() ?? tf.fill(mean.shape, 0, "float32");
  const normalize = channelAxis === last && feedsFusible(layer) ? normalizeLater : normalizeChannels;
  return swap(normalize({ x, weight, bias, mean, variance }, { eps, activation: "linear", training: !!training }));
});

speedUp("ReLU", rectifyPending);
speedUp("Activation", rectifyPending);

const addLayer = stockLayerPrototype("Add");
const stockAdd = addLayer.call;
addLayer.call = function (inputs, kwargs) {
  const [a, b, ...others] = [inputs].flat();
  const suits = canFuse() && b && others.length === 0 && feedsFusible(this);
  return (suits && (addToPending(a, b) ?? addToPending(b, a))) || stockAdd.call(this, inputs, kwargs);
};

// The stock one is a rectifier and a minimum, whose gradients take seven kernels.
const relu6Activation = stockLayerPrototype("relu6") as unknown as Activation;
const stockRelu6 = relu6Activation.apply;
relu6Activation.apply = (x) => (canFuse() && x.dtype === "float32" ? relu6(x) : stockRelu6(x));

// On every engine, so that all draw the same masks. A layer with a seed of its own keeps the mask that tfjs gives it.
speedUp(
  "Dropout",
  (layer, x, { training }) => {
    const parts = dropoutParts(layer);
    if (!training || !(parts.rate > 0 && parts.rate < 1) || typeof parts.seed === "number") return undefined;
    const shape = parts.getNoiseShape(x);
    if (!shape) return dropout(x, parts.rate);
    return tf.mul(x, dropout(tf.fill(shape, 1, "float32"), parts.rate));
  },
  () => true,
);

speedUp("RNN", (layer, x, settings) => callRecurrent(layer as tf.RNN, x, settings));
