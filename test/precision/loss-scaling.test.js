import * as tf from "@tensorflow/tfjs";
import { nn, PrecisionPlugin } from "trencadis";
import { expect, test } from "vitest";

const half = (lossScale) => new PrecisionPlugin({ precision: "16-mixed", lossScale });
const scalesAfter = (plugin, gradients) =>
  gradients.map((value) => (plugin.shouldStep([tf.tensor([1, value])]), plugin.lossScale));

test("the scale grows after a run of finite steps and backs off on overflow", () => {
  expect(scalesAfter(half({ growthInterval: 2 }), [1, 1, Infinity, 1, 1])).toEqual([
    65536, 131072, 65536, 65536, 131072,
  ]);
  expect(scalesAfter(half({ growthInterval: 2 }), [Infinity, NaN, 1])).toEqual([32768, 16384, 16384]);
  expect(scalesAfter(half({ initScale: 2 ** 127, growthInterval: 1 }), [1])).toEqual([2 ** 127]);
});

test("scaling saves a gradient that float16 would lose, and a step that overflows is skipped", () => {
  const layer = new nn.Linear(1, 1, { bias: false });
  const step = (plugin, factor) => {
    const { grads } = plugin.gradients(() => tf.mul(tf.sum(layer.forward(tf.ones([1, 1]))), factor), [layer.weight]);
    return [grads[0].dataSync()[0], plugin.shouldStep(grads), plugin.skippedSteps];
  };
  expect(step(half({ initScale: 1 }), 2 ** -30)).toEqual([0, true, 0]);
  expect(step(half(), 2 ** -30)).toEqual([2 ** -30, true, 0]);
  expect(step(half(), 2)).toEqual([Infinity, false, 1]);
});

test("the scale and its counter survive a checkpoint", () => {
  const [first, second] = [half({ growthInterval: 2 }), half({ growthInterval: 2 })];
  scalesAfter(first, [Infinity, 1]);
  second.loadStateDict(first.stateDict());
  expect([scalesAfter(second, [1]), second.skippedSteps]).toEqual([[65536], 1]);
});

test("options for another precision are refused", () => {
  expect(() => new PrecisionPlugin({ precision: "bf16", lossScale: {} })).toThrow(
    /lossScale needs the precision "16-mixed"/,
  );
  expect(() => new PrecisionPlugin({ precision: "bf16-true" })).toThrow(/"32-true".*"bf16-mixed".*"16-mixed".*"fp8"/);
  expect(() => half({ growthFactor: 1 })).toThrow(/growthFactor is 1/);
});
