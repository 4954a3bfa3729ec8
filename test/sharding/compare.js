// Helpers for jobs that run on ranks. Each rank computes the unsplit reference for itself.
import * as tf from "@tensorflow/tfjs";
import { PrecisionPlugin, seedEverything, shardModule, wholeStateDict } from "trencadis";
import { layoutsOf } from "../../dist/src/distributed/tensor-parallel/sharding.js";

export const ids = (shape, limit, seed) => tf.randomUniform(shape, 0, limit, "int32", seed);

/** The largest difference, as a share of the largest expected value. */
export function error(actual, expected) {
  if (!tf.util.arraysEqual(actual.shape, expected.shape))
    throw new Error(`[${actual.shape}] is not [${expected.shape}]`);
  const largest = (x) => tf.max(tf.abs(x)).dataSync()[0];
  return tf.tidy(() => largest(tf.sub(actual, expected)) / Math.max(largest(expected), 1e-2));
}

export function worstError(actual, expected) {
  const [given, wanted] = [actual, expected].map((tensors) => Object.keys(tensors).sort().join());
  if (given !== wanted) throw new Error(`The names are ${given}, not ${wanted}`);
  return Math.max(...Object.keys(expected).map((name) => error(actual[name], expected[name])));
}

/** A model whose biases and norms are not trivial, the same at every call. */
export function seeded(build) {
  seedEverything(1);
  const model = build();
  for (const parameter of model.parameters()) {
    if (parameter.rank === 1) parameter.assign(tf.add(parameter, tf.randomNormal(parameter.shape, 0, 0.2)));
  }
  return model;
}

export function wholeGradients(model, loss, plugin = new PrecisionPlugin()) {
  const named = model.namedParameters().filter(([, parameter]) => parameter.trainable);
  const layouts = layoutsOf(model);
  const variables = named.map(([, parameter]) => parameter);
  const { value, grads } = plugin.gradients(() => loss(model), variables);
  const whole = named.map(([name, parameter], i) => [name, layouts.get(parameter)?.gather(grads[i]) ?? grads[i]]);
  return { loss: value, ...Object.fromEntries(whole) };
}

/** How far a split model's weights, loss and gradients are from the unsplit one's. */
export function compareSplit(build, loss, group, { options, prepare = () => {} } = {}) {
  const [whole, split] = [seeded(build), shardModule(seeded(build), group, options)];
  const [expected, actual] = [whole, split].map((model) => wholeGradients(model, loss, prepare(model)));
  return { weights: worstError(wholeStateDict(split), whole.stateDict()), gradients: worstError(actual, expected) };
}

/** A group that writes down its collectives. */
export function counting(group, calls) {
  const noting = (name) => (tensor, options) => (calls.push({ name, size: tensor.size }), group[name](tensor, options));
  return { rank: group.rank, size: group.size, allReduce: noting("allReduce"), allGather: noting("allGather") };
}
