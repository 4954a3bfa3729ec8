import { readFileSync } from "node:fs";
import * as tf from "@tensorflow/tfjs";
import { describe, expect, test } from "vitest";
import { annotatedLayers, compile, Float8WeightOnlyConfig, nn, quantize, trace } from "trencadis";
import { SubgraphMatcher, SubgraphMatcherWithNameNodeMap } from "trencadis";

const fx = JSON.parse(readFileSync(new URL("../fixtures/graph/fx-matches.json", import.meta.url), "utf8"));
const x = tf.ones([2, 16]);

function graphOf({ inputs, steps, outputs }) {
  const run = (...values) => {
    const read = (argument) => (typeof argument === "string" ? values[argument.slice(1)] : argument);
    for (const [op, ...args] of steps) values.push(tf[op](...args.map(read)));
    return outputs.map((index) => values[index]);
  };
  return trace(run, Array(inputs).fill(x));
}

test("every option finds what torch.fx finds in the same graphs", () => {
  const [patterns, targets] = [fx.patterns.map(graphOf), fx.targets.map(graphOf)];
  const found = {};
  for (const [p, pattern] of patterns.entries()) {
    for (const [s, [flags, name]] of fx.settings.entries()) {
      const [matchOutput, matchPlaceholder, removeOverlappingMatches, ignoreLiterals] = flags;
      const options = { matchOutput, matchPlaceholder, removeOverlappingMatches, ignoreLiterals };
      const matcher = new SubgraphMatcher(pattern, options);
      for (const [t, target] of targets.entries()) {
        const show = (node) => (typeof node === "number" ? node : `$${target.nodes.indexOf(node)}`);
        const describe = ({ nodesMap }) => pattern.nodes.slice(0, -1).map((node) => show(nodesMap.get(node)));
        const matches = matcher.match(target, name).map((match) => describe(match).join(" "));
        if (matches.length > 0) found[`${p} ${t} ${s}`] = matches;
      }
    }
  }
  // Null marks where torch.fx itself throws, or returns a match with holes.
  const undefinedCases = Object.keys(fx.results).filter((key) => fx.results[key] === null);
  for (const key of undefinedCases) found[key] = null;
  expect(Object.keys(found).length - undefinedCases.length).toBeGreaterThan(200);
  expect(found).toEqual(fx.results);
});

test("a pattern names the nodes of its matches, as in torch.fx", () => {
  const convolve = (image, weight) => tf.conv2d(image, weight, 1, "valid");
  const exampleInputs = [tf.ones([1, 4, 4, 1]), tf.ones([1, 1, 1, 1])];
  const pattern = (image, weight) => {
    const conv = convolve(image, weight);
    const relu = tf.relu(conv);
    return [relu, { conv, relu }];
  };
  const graph = trace((image, weight) => {
    const shared = convolve(tf.relu(convolve(image, weight)), weight);
    return tf.mul(tf.relu(convolve(tf.add(tf.relu(shared), shared), weight)), 2);
  }, exampleInputs);
  const matches = new SubgraphMatcherWithNameNodeMap(pattern, { exampleInputs }).match(graph);
  expect(matches.map(({ nameNodeMap: { conv, relu } }) => ({ conv: conv.name, relu: relu.name }))).toEqual(fx.named);
});

test("attributes count as literals", () => {
  const pattern = trace((a) => tf.sum(a, 0), x);
  const graph = trace((a) => tf.sum(a, 1), x);
  expect(new SubgraphMatcher(pattern).match(graph)).toEqual([]);
  expect(new SubgraphMatcher(pattern, { ignoreLiterals: true }).match(graph)).toHaveLength(1);
});

class Net extends nn.Module {
  first = new nn.Linear(16, 16);
  norm = tf.layers.batchNormalization();
  second = new nn.Linear(16, 16);
  forward(input) {
    const [left, right] = tf.split(tf.relu(this.first.forward(input)), 2);
    return this.second.forward(this.norm.apply(tf.concat([left, tf.add(right, 1)]), { training: this.training }));
  }
}

test("a trace has shapes, module paths and weight names, and leaves the model as it was", () => {
  const net = compile(new Net());
  tf.tidy(() => void net.forward(x));
  const state = () => Object.values(net.stateDict()).map((tensor) => tensor.arraySync());
  const [before, tensors] = [state(), tf.memory().numTensors];
  const graph = trace(net, x);
  expect([state(), tf.memory().numTensors]).toEqual([before, tensors]);
  const linears = graph.nodes.filter((node) => node.target === "Linear");
  expect(linears.map((node) => [node.modulePath, node.shape, node.args[1].target])).toEqual([
    ["first", [2, 16], "first.weight"],
    ["second", [2, 16], "second.weight"],
  ]);
  expect(graph.nodes.some((node) => node.modulePath === "norm")).toBe(true);
  expect(String(graph)).toMatch(/\nadd +float32\[1,16\] +Add\(getitem, 1\)\n/);
});

test("annotated matches select what to quantize", () => {
  const net = new Net().eval();
  const graph = trace(net, x);
  expect(() => annotatedLayers(graph)).toThrow("meta.quantize");
  const sample = new nn.Linear(16, 16);
  const pattern = (input) => {
    const linear = sample.forward(input);
    return [tf.relu(linear), { linear }];
  };
  const matcher = new SubgraphMatcherWithNameNodeMap(pattern, { exampleInputs: [x] });
  for (const { nameNodeMap } of matcher.match(graph)) nameNodeMap.linear.meta.quantize = true;
  quantize(net, new Float8WeightOnlyConfig(), annotatedLayers(graph));
  expect(Object.keys(net.stateDict()).filter((name) => name.endsWith("_scale"))).toEqual(["first.weight_scale"]);
});

test.each([
  [() => new SubgraphMatcher((a) => tf.relu(a)), "exampleInputs"],
  [() => new SubgraphMatcher((a) => (tf.neg(a), tf.relu(a)), { exampleInputs: [x] }), '"neg" and never uses it'],
  [() => new SubgraphMatcher((a) => tf.relu(a), { exampleInputs: [x, x] }), "never uses its input 2"],
  [() => new SubgraphMatcher(trace(tf.relu, x), { matchOutputs: true }), 'Did you mean "matchOutput"'],
  [() => new SubgraphMatcherWithNameNodeMap(trace(tf.relu, x)), "[relu, { conv, relu }]"],
  [() => new SubgraphMatcher(trace(tf.relu, x)).match(tf.relu), "trace(model, inputs)"],
  [() => trace(new nn.Module(), x), "forward method"],
  [() => trace(async (a) => a, x), "async"],
])("a mistake is explained: %#", (mistake, message) => expect(mistake).toThrow(message));

describe("a pattern matches the ops inside a stock layer's fused kernel", () => {
  const model = tf.sequential({
    layers: [
      tf.layers.conv2d({ name: "inner_relu", filters: 2, kernelSize: 2, activation: "relu", inputShape: [9, 9, 1] }),
      tf.layers.conv2d({ name: "outer_relu", filters: 2, kernelSize: 2, useBias: false }),
      tf.layers.reLU(),
      tf.layers.conv2d({ name: "strided", filters: 2, kernelSize: 2, strides: 2, activation: "relu" }),
      tf.layers.conv2d({ name: "tanh", filters: 2, kernelSize: 2, activation: "tanh" }),
      tf.layers.flatten(),
      tf.layers.dense({ name: "hidden", units: 3, activation: "relu" }),
      tf.layers.activation({ activation: "sigmoid" }),
      tf.layers.dense({ name: "head", units: 1, activation: "sigmoid" }),
    ],
  });
  const conv = (x, w) => tf.conv2d(x, w, 1, "valid");
  const images = () => [tf.ones([1, 2, 2, 1]), tf.ones([1, 1, 1, 1]), tf.ones([1])];
  const matrices = () => [tf.ones([1, 1]), tf.ones([1, 1]), tf.ones([1])];

  test.for([
    ["conv2d, relu", conv, (y) => tf.relu(y), images, {}, ["inner_relu", "outer_relu"]],
    [
      "any conv2d, relu",
      conv,
      (y) => tf.relu(y),
      images,
      { ignoreLiterals: true },
      ["inner_relu", "outer_relu", "strided"],
    ],
    ["conv2d, bias, relu", conv, (y, bias) => tf.relu(tf.add(y, bias)), images, {}, ["inner_relu"]],
    ["conv2d alone", conv, (y) => y, images, {}, ["inner_relu", "outer_relu", "tanh"]],
    ["matMul, bias, relu", tf.matMul, (y, bias) => tf.relu(tf.add(bias, y)), matrices, {}, ["hidden"]],
    ["matMul, sigmoid", tf.matMul, (y) => tf.sigmoid(y), matrices, {}, ["head"]],
  ])("%s", ([, multiply, rest, examples, options, layers]) => {
    const pattern = (x, weight, bias) => {
      const product = multiply(x, weight);
      return [rest(product, bias), { product }];
    };
    const exampleInputs = examples().slice(0, 1 + rest.length);
    const matcher = new SubgraphMatcherWithNameNodeMap(pattern, { exampleInputs, ...options });
    const matches = matcher.match(trace(model, [tf.ones([1, 9, 9, 1])]));
    expect(matches.map(({ nameNodeMap }) => nameNodeMap.product.modulePath)).toEqual(layers.map(pathOf));
  });

  const pathOf = (name) => `layers.${model.layers.findIndex((layer) => layer.name === name)}`;
});
