import { readFileSync } from "node:fs";
import * as tf from "@tensorflow/tfjs";
import { optim } from "trencadis";
import { describe, expect, test } from "vitest";
import { expectClose } from "../nn/helpers.js";

const { schedulers, metrics } = JSON.parse(
  readFileSync(new URL("../fixtures/optim/torch.json", import.meta.url), "utf8"),
);

const sgd = (lr = 0.5) => new optim.SGD([tf.variable(tf.zeros([1]))], { lr });

const ratesOf = (scheduler, values = metrics) =>
  values.map((metric) => {
    const { lr } = scheduler.optimizer.paramGroups[0];
    scheduler.step(metric);
    return lr;
  });

describe.each(schedulers)("$kind with $options", ({ kind, options, rates }) => {
  test("gives PyTorch's rates", () => expectClose(ratesOf(new optim[kind](sgd(), options)), rates, 1e-12));

  test("resumes at any point", () => {
    for (let done = 0; done < metrics.length; done++) {
      const [first, second] = [new optim[kind](sgd(), options), new optim[kind](sgd(), options)];
      ratesOf(first, metrics.slice(0, done));
      second.optimizer.loadStateDict(first.optimizer.stateDict());
      second.loadStateDict(first.stateDict());
      expect(ratesOf(second, metrics.slice(done))).toEqual(ratesOf(first, metrics.slice(done)));
    }
  });
});

test("an open-ended cosine takes the length of the run, and refuses to go without one", () => {
  const scheduler = new optim.WarmupCosineLR(sgd(1), { warmupSteps: 2 });
  expect(() => scheduler.step()).toThrow(/totalSteps/);
  expect(() => scheduler.setTotalSteps(Infinity)).toThrow(/totalSteps/);
  scheduler.setTotalSteps(4);
  expect(ratesOf(scheduler).slice(0, 6)).toEqual([0.5, 1, 1, 0.5, 0, 0]);
});

test("a rate changed between runs takes effect on resume", () => {
  const first = new optim.ExponentialLR(sgd(1), { gamma: 0.5 });
  first.step();
  const resumed = sgd(4);
  resumed.loadStateDict(first.optimizer.stateDict());
  expect(resumed.paramGroups[0].lr).toBe(2);
});

test("two schedulers on one optimizer compose", () => {
  const optimizer = sgd(1);
  const both = [
    new optim.ExponentialLR(optimizer, { gamma: 0.5 }),
    new optim.StepLR(optimizer, { stepSize: 1, gamma: 0.25 }),
  ];
  for (const scheduler of both) scheduler.step();
  expect(optimizer.paramGroups[0].lr).toBe(0.125);
});

test("a scheduler sets the rate of a stock optimizer, which gets its own back afterwards", () => {
  const [weight, stock] = [tf.variable(tf.zeros([1])), tf.train.sgd(1)];
  const optimizer = optim.fromTfjs(stock, [weight]);
  new optim.ExponentialLR(optimizer, { gamma: 0.25 }).step();
  optimizer.minimize(() => weight.sum());
  expect(weight.arraySync()).toEqual([-0.25]);
  optimizer.dispose();
  stock.minimize(() => weight.sum(), false, [weight]);
  expect(weight.arraySync()).toEqual([-1.25]);
});

test("a plateau needs its metric, and a first NaN does not become the best", () => {
  const scheduler = new optim.ReduceLROnPlateau(sgd(1), { monitor: "error", patience: 1 });
  expect(() => scheduler.step()).toThrow('needs the value of "error"');
  expect(ratesOf(scheduler, [NaN, 3, 2, 1])).toEqual([1, 1, 1, 1]);
});

test.each([{ warmupSteps: 2 }, { warmupRatio: 0.3 }])(
  "WarmupLinearLR with %j rises, falls in a line and stays down",
  (warmup) => {
    const optimizer = new optim.SGD([tf.variable(tf.scalar(0))], { lr: 1 });
    const scheduler = new optim.WarmupLinearLR(optimizer, { ...warmup, totalSteps: 6 });
    const rates = Array.from({ length: 8 }, () => [optimizer.paramGroups[0].lr, scheduler.step()][0]);
    expect(rates).toEqual([0.5, 1, 1, 0.75, 0.5, 0.25, 0, 0]);
  },
);
