import { readFileSync } from "node:fs";
import * as tf from "@tensorflow/tfjs";
import fc from "fast-check";
import { nn, optim } from "trencadis";
import { describe, expect, test } from "vitest";
import { expectClose, moduleWith, random, valuesOf } from "../nn/helpers.js";

const torch = JSON.parse(readFileSync(new URL("../fixtures/optim/torch.json", import.meta.url), "utf8"));

const variable = (values) => tf.variable(tf.tensor(values));
const startModel = () => moduleWith({ a: variable(torch.start.a), b: variable(torch.start.b) });

function run(model, optimizer, steps, scale = 1) {
  for (const step of steps) {
    const gradients = Object.entries(step).map(([name, values]) => [model[name], tf.tensor(values).div(scale)]);
    optimizer.step(new Map(gradients), { gradientScale: scale });
  }
}

const stock = {
  sgd: () => tf.train.sgd(0.1),
  momentum: () => tf.train.momentum(0.1, 0.9, true),
  rmsprop: () => tf.train.rmsprop(0.1, 0.9, 0.5),
  "centered rmsprop": () => tf.train.rmsprop(0.1, 0.9, 0.5, 1e-7, true),
  adam: () => tf.train.adam(0.1),
  adamax: () => tf.train.adamax(0.1, 0.9, 0.999, 1e-7, 0.1),
  adadelta: () => tf.train.adadelta(1),
  adagrad: () => tf.train.adagrad(0.1),
};

const everyOptimizer = [
  ["AdamW", (parameters) => new optim.AdamW(parameters, { lr: 0.1 })],
  ["Adam", (parameters) => new optim.Adam(parameters, { lr: 0.1, weightDecay: 0.1 })],
  ["SGD", (parameters) => new optim.SGD(parameters, { lr: 0.1, momentum: 0.9 })],
  ...Object.entries(stock).map(([name, make]) => [`stock ${name}`, (parameters) => optim.fromTfjs(make(), parameters)]),
];

test.each(torch.optimizers)("$kind follows torch.optim with $options", ({ kind, options, end }) => {
  for (const scale of [1, 0.25]) {
    const model = startModel();
    run(model, new optim[kind](model.parameters(), options), torch.gradients, scale);
    for (const name of ["a", "b"]) expectClose(model[name], end[name], 2e-6, name);
  }
});

test("AdamW decays a weight whose gradient is zero", () => {
  const weight = variable([1]);
  new optim.AdamW([weight], { lr: 0.1, weightDecay: 0.1 }).step(new Map([[weight, tf.zeros([1])]]));
  expect(weight.dataSync()[0]).toBeCloseTo(0.99, 6);
});

describe.each(everyOptimizer)("%s", (_, make) => {
  test("resumes exactly in another model, with its parameters listed in another order", () => {
    const [first, second] = [startModel(), startModel()];
    const [original, resumed] = [make(first.parameters()), make(second.parameters().reverse())];
    run(first, original, torch.gradients.slice(0, 3));
    second.loadStateDict(first.stateDict());
    resumed.loadStateDict(original.stateDict());
    run(first, original, torch.gradients.slice(3));
    run(second, resumed, torch.gradients.slice(3));
    expect(valuesOf(second.stateDict())).toEqual(valuesOf(first.stateDict()));
  });

  test("never mixes up the state of parameters whose gradients change places or go missing", () => {
    const orders = fc.array(fc.constantFrom("ab", "ba", "b"), { minLength: 3, maxLength: 5 });
    const property = fc.property(orders, (steps) => {
      const [pair, alone] = [
        moduleWith({ a: variable([1, 2]), b: variable([3, 4]) }),
        moduleWith({ b: variable([3, 4]) }),
      ];
      const gradients = (names, i) =>
        Object.fromEntries([...names].map((name) => [name, name === "a" ? [-50, 7] : [i + 1, -2]]));
      run(pair, make(pair.parameters()), steps.map(gradients));
      run(
        alone,
        make(alone.parameters()),
        steps.map((_, i) => gradients("b", i)),
      );
      expect(pair.b.arraySync()).toEqual(alone.b.arraySync());
    });
    fc.assert(property, { seed: 1, numRuns: 5, examples: [[["ab", "ba", "b"]]] });
  });

  test("leaks nothing over steps, saves and loads, and leaves frozen parts alone", () => {
    const model = startModel().freeze("a");
    const optimizer = make(model.parameters());
    const counts = [0, 1, 2].map(() => {
      optimizer.minimize(() => model.a.sum().add(model.b.square().sum())).dispose();
      optimizer.loadStateDict(optimizer.stateDict());
      return tf.memory().numTensors;
    });
    expect(counts[2]).toBe(counts[0]);
    expect(model.a.arraySync()).toEqual(torch.start.a);
    expect(model.b.arraySync()).not.toEqual(torch.start.b);
  });
});

test.each(Object.entries(stock))("the adapter continues a stock %s exactly as it would go on alone", (_, make) => {
  const [plain, adapted] = [startModel(), startModel()];
  const loss = (model) => () => model.a.square().sum().add(model.b.abs().sum());
  const [reference, inner] = [make(), make()];
  for (let i = 0; i < 4; i++) reference.minimize(loss(plain), false, [plain.b, plain.a]);
  inner.minimize(loss(adapted), false, [adapted.b, adapted.a]);
  const adapter = optim.fromTfjs(inner, adapted.namedParameters());
  for (let i = 0; i < 3; i++) adapter.minimize(loss(adapted));
  expect(valuesOf(adapted.stateDict())).toEqual(valuesOf(plain.stateDict()));
});

describe("groups", () => {
  const network = () => moduleWith({ body: new nn.Linear(2, 2), head: new nn.Linear(2, 2) });

  test("are chosen by name pattern, the first match winning, and frozen by name", () => {
    const model = network();
    for (const parameter of model.parameters()) parameter.assign(tf.zerosLike(parameter));
    const groups = [
      { match: "head.bias", lr: 2 },
      { match: ["head"], lr: 3 },
    ];
    const optimizer = new optim.SGD(model.parameters(), { lr: 1, groups, freeze: "body.bias" });
    optimizer.step(new Map(model.parameters().map((parameter) => [parameter, tf.onesLike(parameter)])));
    expect(model.parameters().map((parameter) => parameter.dataSync()[0])).toEqual([-1, 0, -3, -2]);
  });

  test("given in code inherit the other settings, and keep full names for a submodule's list", () => {
    const model = network().train();
    const groups = [{ parameters: model.body.parameters(), lr: 0.5 }, { parameters: model.head.parameters() }];
    const optimizer = new optim.AdamW(groups, { weightDecay: 0.3 });
    expect(optimizer.paramGroups).toMatchObject([
      { lr: 0.5, weightDecay: 0.3 },
      { lr: 1e-3, weightDecay: 0.3 },
    ]);
    optimizer.minimize(() => model.head.forward(model.body.forward(random([1, 2]))).sum());
    expect(Object.keys(optimizer.stateDict().parameters)).toEqual(Object.keys(model.stateDict()));
  });

  test.each([
    [(p) => new optim.AdamW({ lr: 1 }, p), /takes the parameters first/],
    [() => new optim.AdamW([]), /no parameters/],
    [(p) => new optim.AdamW([...p, p[0]]), /"body.weight" is listed twice/],
    [(p) => new optim.AdamW(p, { lr: -1 }), /lr is -1/],
    [(p) => new optim.AdamW([{ params: p }]), /needs a "parameters" list/],
    [(p) => new optim.AdamW([{ parameters: p, weightdecay: 0 }]), /Did you mean "weightDecay"/],
    [(p) => new optim.AdamW(p, { groups: [{ match: "tail", lr: 1 }] }), /"tail" matches nothing/],
    [(p) => new optim.AdamW(p, { groups: [{ match: "*" }, { match: "head" }] }), /earlier groups take every/],
    [(p) => new optim.SGD(p, { nesterov: true }), /needs a momentum/],
    [(p) => new optim.SGD(p).step(new Map([[p[0], tf.ones([2])]])), /"body.weight" has the shape \[2\]/],
    [(p) => new optim.SGD(p).loadStateDict(new optim.Adam(p).stateDict()), /belongs to Adam, but this run uses SGD/],
  ])("a mistake is explained: $1", (mistake, message) =>
    expect(() => mistake(network().parameters())).toThrow(message),
  );
});

test("state for another model is refused", () => {
  const model = startModel();
  const optimizer = new optim.AdamW(model.parameters());
  run(model, optimizer, torch.gradients);
  const other = new optim.AdamW(moduleWith({ a: variable([1]) }).parameters());
  expect(() => other.loadStateDict(optimizer.stateDict())).toThrow(/no parameter "b".*"a" is float32 \[2,3\]/);
});

test("clipping by norm scales all gradients together, and by value each on its own", () => {
  const [a, b] = [variable([0]), variable([0])];
  const gradients = new Map([
    [a, tf.tensor([3])],
    [b, tf.tensor([4])],
  ]);
  const gradientScale = optim.clipScale(optim.gradientNorm(gradients.values()), 1);
  new optim.SGD([a, b], { lr: 1 }).step(gradients, { gradientScale });
  expectClose(tf.concat([a, b]), [-0.6, -0.8], 1e-7);
  expect([optim.clipScale(0.5, 1), optim.clipScale(0, 1)]).toEqual([1, 1]);
  expect(optim.clipByValue([tf.tensor([-3, 0.5, 2])], 1)[0].arraySync()).toEqual([-1, 0.5, 1]);
});
