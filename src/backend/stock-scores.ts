/** On the native engine, the built-in losses and metrics of a compiled model are one kernel each. */
import * as tf from "@tensorflow/tfjs";
import { SCORES } from "./addon.js";
import { carriesGradient } from "./engine-hook.js";
import { score, type ScoreName } from "./fused/scores.js";
import { canFuse } from "./fused/stock-ops.js";
import { replaceScores, stockScores, type Score } from "./layers-internals.js";

const stockCompile = tf.LayersModel.prototype.compile;

/** The functions of tf.layers are not exported, and a user's own may have the same name, so they go by identity. */
function nameStockScores(): Map<unknown, ScoreName> {
  const names = new Map<unknown, ScoreName>();
  const lookUp = (loss: string) => stockScores(stockCompile, loss, ["accuracy", "crossentropy"]);
  for (const name of SCORES) {
    if (!name.endsWith("Accuracy")) names.set(lookUp(name)[0], name);
    if (name in tf.metrics) names.set(tf.metrics[name as keyof typeof tf.metrics], name);
  }
  for (const kind of ["binary", "categorical", "sparseCategorical"] as const) {
    const [, accuracy, crossEntropy] = lookUp(`${kind}Crossentropy`);
    names.set(accuracy, `${kind}Accuracy`).set(crossEntropy, `${kind}Crossentropy`);
  }
  return names;
}

let names: Map<unknown, ScoreName> | undefined;

/** The stock code broadcasts other shapes, or says what is wrong with them. */
function fits(name: ScoreName, targets: tf.Tensor, predictions: tf.Tensor): boolean {
  const rows = predictions.shape.slice(0, -1);
  const isSparse = name.startsWith("sparse");
  const shapes = isSparse ? [rows, [...rows, 1]] : [predictions.shape];
  return (
    predictions.dtype === "float32" &&
    (targets.dtype === "float32" || targets.dtype === "int32") &&
    predictions.rank > 1 &&
    predictions.size > (isSparse ? targets.size : 0) &&
    shapes.some((shape) => tf.util.arraysEqual(targets.shape, shape))
  );
}

function speedUp(stock: Score): Score {
  const name = (names ??= nameStockScores()).get(stock);
  if (!name) return stock;
  return (targets, predictions) =>
    canFuse() && fits(name, targets, predictions) && !carriesGradient(targets)
      ? score(name, targets, predictions)
      : stock(targets, predictions);
}

tf.LayersModel.prototype.compile = function (settings) {
  stockCompile.call(this, settings);
  replaceScores(this, speedUp);
};
