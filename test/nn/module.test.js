import * as tf from "@tensorflow/tfjs";
import fc from "fast-check";
import { nn, optim } from "trencadis";
import { describe, expect, test } from "vitest";
import { matchesPattern } from "../../src/nn/names.js";
import { moduleWith, namesOf, random, valuesOf, withSeed } from "./helpers.js";

const make = () =>
  moduleWith({
    input: new nn.Linear(3, 4),
    blocks: [new nn.RMSNorm(4), [new nn.Linear(4, 4, { bias: false })]],
    heads: { left: new nn.Linear(4, 1, { bias: false }) },
    count: tf.variable(tf.scalar(0, "int32"), false),
  });

function tied() {
  const table = new nn.Embedding(5, 2);
  return moduleWith({ table, head: new nn.Linear(2, 5, { weight: table.weight }) });
}

describe("names", () => {
  test("follow field paths through arrays and plain objects", () => {
    const model = make();
    model.input.parent = model;
    const expected = ["input.weight", "input.bias", "blocks.0.weight", "blocks.1.0.weight", "heads.left.weight"];
    expect(namesOf(model.namedParameters())).toEqual(expected);
    expect(namesOf(model.namedBuffers())).toEqual(["count"]);
    expect(namesOf(model.namedModules())).toEqual(["", "input", "blocks.0", "blocks.1.0", "heads.left"]);
  });

  test("a pattern matches exactly what the equivalent regular expression does", () => {
    const text = (...units) => fc.string({ unit: fc.constantFrom(...units), minLength: 1, maxLength: 7 });
    const agrees = (path, pattern) =>
      matchesPattern(path, pattern) ===
      new RegExp(`^${pattern.replaceAll(".", "\\.").replaceAll("*", ".*")}(\\.|$)`).test(path);
    fc.assert(fc.property(text("a", "b", "."), text("a", "b", ".", "*"), agrees), { seed: 1, numRuns: 3000 });
  });
});

describe("state", () => {
  test("loads into a second copy of the model, and the two share no memory", () => {
    const [first, second] = [make(), make()];
    const saved = valuesOf(first.stateDict());
    second.loadStateDict(first.stateDict());
    expect(valuesOf(second.stateDict())).toEqual(saved);
    new optim.AdamW(second.parameters()).minimize(() => second.input.forward(random([2, 3])).sum());
    expect(valuesOf(second.stateDict())).not.toEqual(saved);
    expect(valuesOf(first.stateDict())).toEqual(saved);
  });

  test("a refused load names each fault and changes nothing", () => {
    const model = make();
    const before = valuesOf(model.stateDict());
    const state = { ...make().stateDict(), "blocks.0.weight": tf.ones([5]), extra: tf.ones([1]) };
    delete state["input.bias"];
    expect(() => model.loadStateDict(state)).toThrow(
      /"blocks.0.weight" is float32 \[5\].*\[4\].*lacks input.bias.*no extra/,
    );
    expect(valuesOf(model.stateDict())).toEqual(before);
    delete state["blocks.0.weight"];
    expect(model.loadStateDict(state, { strict: false })).toEqual({
      missingKeys: ["input.bias", "blocks.0.weight"],
      unexpectedKeys: ["extra"],
    });
    expect(model.input.weight.arraySync()).toEqual(state["input.weight"].arraySync());
  });

  test("a tied weight is saved once, and loads under either name unless the two disagree", () => {
    const model = tied();
    const value = random([5, 2]);
    expect(Object.keys(model.stateDict())).toEqual(["table.weight"]);
    model.loadStateDict({ "head.weight": value });
    expect(model.table.weight.arraySync()).toEqual(value.arraySync());
    model.loadStateDict({ "table.weight": value, "head.weight": value });
    expect(() => model.loadStateDict({ "table.weight": value, "head.weight": value.neg() })).toThrow(/tied/);
  });
});

test("frozen parameters stay parameters, and unfreezing leaves buffers alone", () => {
  const model = make().freeze().unfreeze("input");
  expect(model.parameters().map((p) => p.trainable)).toEqual([true, true, false, false, false]);
  expect(
    model
      .unfreeze()
      .parameters()
      .every((p) => p.trainable),
  ).toBe(true);
  expect(model.count.trainable).toBe(false);
  expect(() => model.freeze("bias")).toThrow('"bias" matches nothing. Did you mean "*bias*"?');
});

test("replaceModule reaches every place that holds a shared module, and passes on the mode", () => {
  const shared = new nn.ReLU();
  const model = moduleWith({ first: shared, rest: [shared] }).eval();
  const replacement = new nn.Dropout();
  model.replaceModule("first", replacement);
  expect(model.first).toBe(replacement);
  expect(model.rest[0]).toBe(replacement);
  expect(replacement.training).toBe(false);
  expect(() => model.replaceModule("frist", shared)).toThrow('Did you mean "first"?');
});

test("dispose frees everything once, tied and stock weights included", () => {
  const before = tf.memory().numTensors;
  const stock = tf.layers.batchNormalization();
  tf.tidy(() => void stock.apply(tf.ones([2, 2])));
  const model = moduleWith({ tied: tied(), stock, norm: new nn.LayerNorm(2) });
  model.dispose();
  model.dispose();
  expect(tf.memory().numTensors).toBe(before);
});

test("initial weights have PyTorch's spread and follow the seed", () => {
  const weights = (seed) => withSeed(seed, () => new nn.Linear(100, 100).weight.dataSync());
  expect(weights(1)).toEqual(weights(1));
  expect(weights(1)).not.toEqual(weights(2));
  expect(Math.max(...weights(1))).toBeCloseTo(0.1, 3);
  expect(Math.min(...weights(1))).toBeCloseTo(-0.1, 3);
  const { mean, variance } = tf.moments(withSeed(1, () => new nn.Embedding(100, 100).weight));
  expect(mean.arraySync()).toBeCloseTo(0, 1);
  expect(variance.arraySync()).toBeCloseTo(1, 1);
});

test("dropout changes its mask at each call, keeps the mean, and is off in eval mode", () => {
  const dropout = new nn.Dropout(0.25);
  const ones = tf.ones([4000]);
  const [first, second] = withSeed(1, () => [dropout.forward(ones), dropout.forward(ones)]);
  expect(first.dataSync()).not.toEqual(second.dataSync());
  expect(first.mean().arraySync()).toBeCloseTo(1, 1);
  expect(first.equal(0).mean().arraySync()).toBeCloseTo(0.25, 1);
  expect(dropout.eval().forward(ones).dataSync()).toEqual(ones.dataSync());
});

test.each([
  [() => new nn.Linear(0, 2), /inFeatures must be a positive whole number, not 0/],
  [() => new nn.Linear(2, 2, { bais: false }), /Did you mean "bias"/],
  [() => new nn.Linear(2, 3, { weight: tf.variable(tf.ones([2, 3])) }), /shape \[3,2\], not \[2,3\]/],
  [() => new nn.Linear(2, 2).forward(tf.ones([1, 3])), /expects 2 features.*\[1,3\]/],
  [() => new nn.Embedding(2, 2).forward(tf.ones([1])), /int32/],
  [() => new nn.Dropout(1), /below 1/],
  [() => new nn.Sequential(new nn.ReLU(), 3), /stage 1/],
])("a mistake is explained: $1", (mistake, message) => expect(mistake).toThrow(message));
