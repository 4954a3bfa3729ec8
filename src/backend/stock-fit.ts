/** Replays the forward and backward pass of `model.fit`, `fitDataset` and `trainOnBatch`. */
import * as tf from "@tensorflow/tfjs";
import { fitParts, wrapAddWeight, wrapTrainFunction } from "./layers-internals.js";
import { Replayer } from "./replay/replayer.js";
import { allowReplayThrough } from "./replay/trust.js";

// tfjs wraps regularizers, losses and metrics in closures, which are as trustworthy as what they wrap.
wrapAddWeight((add, { layer, regularizer }) => {
  const weight = add();
  if (regularizer) allowReplayThrough(layer.losses.at(-1) as object, [regularizer]);
  return weight;
});

const stockCompile = tf.LayersModel.prototype.compile;
tf.LayersModel.prototype.compile = function (settings) {
  stockCompile.call(this, settings);
  const given = [settings.loss, settings.metrics];
  const own = new Set(given.flatMap((each) => (typeof each === "object" ? Object.values(each ?? {}).flat() : each)));
  for (const score of fitParts(this).scores()) if (!own.has(score)) allowReplayThrough(score, []);
};

const replayers = new WeakMap<object, Replayer>();

const { minimize, computeGradients } = tf.Optimizer.prototype;

wrapTrainFunction((model, stock) => (batch) => {
  const { optimizer, roots, withOptimizer, ...parts } = fitParts(model);
  const variables = parts.variables();
  const isPlain = optimizer.minimize === minimize && optimizer.computeGradients === computeGradients;
  // The update stays outside: rates change, and optimizers count their steps in JavaScript.
  const compute = () => {
    let gradients: tf.NamedTensorMap = {};
    const differentiate = (loss: () => tf.Scalar) => {
      const { value, grads } = tf.variableGrads(loss, variables);
      gradients = grads;
      return value;
    };
    const scores = withOptimizer({ minimize: differentiate }, () => stock(batch));
    return [...scores, ...variables.map(({ name }) => gradients[name] ?? undefined)];
  };
  if (!replayers.has(model)) replayers.set(model, new Replayer());
  const results = replayers.get(model)?.run({
    owner: model,
    roots,
    inputs: batch.filter((each) => each !== null),
    key: [...batch.map(Boolean), ...variables],
    obstacle: isPlain ? undefined : "its optimizer has its own minimize or computeGradients",
    compute,
  });
  if (!results) return stock(batch);
  const gradients = results.splice(results.length - variables.length) as tf.Tensor[];
  optimizer.applyGradients(variables.map(({ name }, i) => ({ name, tensor: gradients[i] })));
  tf.dispose(gradients);
  return results as tf.Scalar[];
});
