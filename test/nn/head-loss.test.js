import * as tf from "@tensorflow/tfjs";
import { autocast, compile, fused, memoryStats, nn, resetPeakMemoryStats } from "trencadis";
import { expect, test } from "vitest";
import { headLoss } from "../../src/nn/head-loss.js";
import { describePaths, expectClose, integers, normal, snapshot } from "../backend/helpers.js";

const CLASSES = 4099;

class OwnHead extends nn.Linear {
  forward(x) {
    return super.forward(x);
  }
}

const wholeLoss = (head, hidden, labels) => fused.crossEntropy(head.forward(hidden), labels);

function makeJob(rows, Head = nn.Linear, width = 5) {
  const head = new Head(width, CLASSES, {
    weight: tf.variable(normal([CLASSES, width], 1)),
    bias: tf.variable(normal([CLASSES], 2)),
  });
  const isIgnored = tf.equal(integers([1, rows], 9, 3), 0);
  const labels = tf.where(isIgnored, tf.fill([1, rows], -100, "int32"), integers([1, rows], CLASSES, 4));
  return { head, hidden: tf.variable(normal([1, rows, width], 5)), labels };
}

function lossAndGradients(loss, { head, hidden, labels }, { dtype, scale = 1 } = {}) {
  return tf.tidy(() => {
    const forward = () => autocast({ enabled: Boolean(dtype), dtype }, () => loss(head, hidden, labels));
    const variables = [hidden, head.weight, head.bias].filter((variable) => variable.trainable);
    const { value, grads } = tf.variableGrads(() => tf.mul(forward(), scale), variables);
    return [value, ...variables.map(({ name }) => grads[name])].map(snapshot);
  });
}

function expectSameAsWhole(job, options, tolerance) {
  const expected = lossAndGradients(wholeLoss, job, { scale: options.scale });
  const tensors = tf.memory().numTensors;
  const actual = lossAndGradients(headLoss, job, options);
  expect(tf.memory().numTensors).toBe(tensors);
  expected.forEach((tensor, i) => expectClose(actual[i], tensor, tolerance, `result ${i}:`));
}

describePaths("the loss of a large vocabulary", () => {
  test.each([
    { why: "in one part", rows: 37, tolerance: 1e-5 },
    { why: "in two parts, and scaled", rows: 601, scale: 3, tolerance: 1e-5 },
    { why: "in bfloat16", rows: 601, dtype: "bfloat16", tolerance: 3e-2 },
    { why: "in float16 with a loss scale", rows: 37, dtype: "float16", scale: 4096, tolerance: 4e-3 },
  ])("equals that of the whole logits $why", ({ rows, tolerance, ...options }) => {
    expectSameAsWhole(makeJob(rows), options, tolerance);
  });
});

test("a frozen head, and one with a forward of its own, give the same too", () => {
  const frozen = makeJob(601);
  frozen.head.freeze();
  expectSameAsWhole(frozen, {}, 1e-5);
  expectSameAsWhole(makeJob(601, OwnHead), {}, 1e-5);
});

test("it follows ops that compile has put off", () => {
  const job = makeJob(37);
  const afterOps = (loss) => (head, hidden, labels) => loss(head, tf.tanh(tf.mul(hidden, 2)), labels);
  const expected = lossAndGradients(afterOps(wholeLoss), job);
  const compiled = compile((hidden) => afterOps(headLoss)(job.head, hidden, job.labels));
  lossAndGradients((_, hidden) => compiled(hidden), job).forEach((tensor, i) => expectClose(tensor, expected[i]));
});

test.each([nn.Linear, OwnHead])("the logits are never whole: %o", (Head) => {
  const job = makeJob(4096, Head);
  resetPeakMemoryStats();
  const before = memoryStats().InUse;
  lossAndGradients(headLoss, job);
  expect(memoryStats().MaxInUse - before).toBeLessThan((4096 * CLASSES * 4) / 3);
});

test("a tied table's gradient is added up in place, and never in a tensor that another gradient shares", () => {
  const [table, other, ids] = [normal([CLASSES, 64], 1), normal([CLASSES, 64], 2), integers([9], 4)];
  const tied = (lookUp) => (weight) => headLoss(new nn.Linear(64, CLASSES, { weight }), lookUp(weight, ids), ids);
  const weight = tf.variable(table);
  const gradientOf = (lookUp) => tf.variableGrads(() => tied(lookUp)(weight), [weight]).grads[weight.name];
  const expected = gradientOf(tf.gather);
  resetPeakMemoryStats();
  const before = memoryStats().InUse;
  expectClose(gradientOf(fused.embedding), expected);
  expect(memoryStats().MaxInUse - before).toBeLessThan(1.5 * 4 * table.size);

  const shared = (a, b) => tf.add(tf.sum(fused.embedding(a, ids)), tf.sum(tf.mul(tf.add(a, b), other)));
  expectClose(tf.grads(shared)([table, tf.zerosLike(table)])[1], other, 0);
});

test("a label out of range is named, and with none that counts the loss is 0", () => {
  const { head, hidden } = makeJob(2);
  expect(() => headLoss(head, hidden, tf.tensor([[0, CLASSES]], undefined, "int32"))).toThrow(`Label ${CLASSES}`);
  expect(headLoss(head, hidden, tf.fill([1, 2], -100, "int32")).arraySync()).toBe(0);
});
