import * as tf from "@tensorflow/tfjs";
import fc from "fast-check";
import { autocast, fused } from "trencadis";
import { test } from "vitest";
import { roundValues } from "../../src/backend/formats.js";
import { describePaths, evaluate, expectClose, expectSameAsTfjs, integers, normal, onEngine } from "./helpers.js";

const pair = (...values) => fc.tuple(fc.constantFrom(...values), fc.constantFrom(...values));
const geometry = fc.record({
  batch: fc.constantFrom(1, 3),
  image: pair(5, 6, 9),
  taps: pair(1, 2, 3),
  strides: pair(1, 2, 3),
  channels: pair(1, 3, 17),
  pad: fc.constantFrom("same", "valid"),
});
const forAll = (check) => fc.assert(fc.property(geometry, check), { seed: 6, numRuns: 12 });
const imagesOf = ({ batch, image, channels }) => normal([batch, ...image, channels[0]]);

/** Sums of small whole numbers are exact in any order, so bfloat16 may differ only by its last rounding. */
function expectExactConvolution({ batch, image, taps, channels, strides, pad }) {
  const whole = (shape, seed) => tf.sub(integers(shape, 5, seed).toFloat(), 2);
  const results = (scope) => {
    const [x, filter] = [whole([batch, ...image, channels[0]], 1), whole([...taps, ...channels], 2)];
    const convolve = (...inputs) => scope(() => tf.conv2d(...inputs, strides, pad));
    const y = convolve(x, filter);
    return [y, ...tf.grads(convolve)([x, filter], whole(y.shape, 3))];
  };
  const inFloat32 = () => results((fn) => fn());
  const expected = onEngine("tfjs", () => evaluate(inFloat32, () => []));
  evaluate(inFloat32, () => []).forEach((actual, i) => expectClose(actual, expected[i], 0));
  const inBfloat16 = () => results((fn) => autocast({}, fn));
  evaluate(inBfloat16, () => []).forEach((actual, i) => {
    const values = [...roundValues(Float32Array.from(expected[i].values), "bfloat16")];
    expectClose(actual, { ...expected[i], values }, 0);
  });
}

describePaths("windows", () => {
  test("convolution and both gradients", () => {
    forAll((g) => {
      const inputs = () => [imagesOf(g), normal([...g.taps, ...g.channels], 2), normal([g.channels[1]], 3)];
      const fn = (x, filter, bias) =>
        tf.fused.conv2d({ x, filter, bias, strides: g.strides, pad: g.pad, activation: "relu" });
      expectSameAsTfjs(fn, inputs, { gradients: true });
    });
  });

  test("convolution in bfloat16", () => {
    forAll((g) => {
      const fn = (x, filter) => autocast({}, () => tf.conv2d(x, filter, g.strides, g.pad));
      expectSameAsTfjs(fn, () => [imagesOf(g), normal([...g.taps, ...g.channels], 2)], {
        gradients: true,
        tolerance: 2 ** -7,
      });
    });
  });

  test("images wide enough to slide over are exact on whole numbers, forward and backward", () => {
    const wide = fc.record({
      batch: fc.constantFrom(1, 2, 3),
      image: fc.tuple(fc.constantFrom(4, 7), fc.constantFrom(13, 23, 32)),
      taps: pair(1, 2, 3, 4),
      strides: pair(1, 1, 2, 3),
      channels: fc.tuple(fc.constantFrom(1, 3, 8, 10), fc.constantFrom(1, 8, 18, 70)),
      pad: fc.constantFrom("same", "valid"),
    });
    fc.assert(fc.property(wide, expectExactConvolution), { seed: 7, numRuns: 20 });
  });

  test("an image of several bands", () => {
    const tall = { batch: 3, image: [75, 90], taps: [3, 2], channels: [8, 2], pad: "same" };
    for (const stride of [1, 2]) expectExactConvolution({ ...tall, strides: [stride, stride] });
  });

  test("dilation, explicit padding, and windows longer than one block", () => {
    expectSameAsTfjs(
      (x, f) => tf.conv2d(x, f, 1, "same", "NHWC", 2),
      () => [normal([2, 9, 8, 3]), normal([3, 2, 3, 5], 2)],
    );
    const padded = (x, f) =>
      tf.conv2d(x, f, 2, [
        [0, 0],
        [2, 1],
        [0, 3],
        [0, 0],
      ]);
    expectSameAsTfjs(padded, () => [normal([1, 5, 4, 70]), normal([3, 3, 70, 5], 2)], { gradients: true });
    const many = () => [normal([5, 31, 31, 2]), normal([3, 3, 2, 3], 2)];
    expectSameAsTfjs((x, f) => tf.conv2d(x, f, 1, "same"), many, { gradients: true });
  });

  test("transposed convolution and both gradients", () => {
    forAll((g) => {
      const shape = [g.batch, g.image[0] * g.strides[0], g.image[1] * g.strides[1], g.channels[1]];
      const inputs = () => [imagesOf(g), normal([...g.taps, g.channels[1], g.channels[0]], 2)];
      expectSameAsTfjs((x, filter) => tf.conv2dTranspose(x, filter, shape, g.strides, "same"), inputs, {
        gradients: true,
      });
    });
  });

  test("depthwise convolution and both gradients", () => {
    forAll((g) => {
      const multiplier = g.channels[1] === 3 ? 2 : 1;
      const inputs = () => [
        imagesOf(g),
        normal([...g.taps, g.channels[0], multiplier], 2),
        normal([g.channels[0] * multiplier], 3),
      ];
      const fn = (x, filter, bias) => [
        tf.depthwiseConv2d(x, filter, g.strides, g.pad),
        tf.fused.depthwiseConv2d({ x, filter, bias, strides: g.strides, pad: g.pad, activation: "relu6" }),
      ];
      expectSameAsTfjs(fn, inputs, { gradients: true });
    });
  });

  test("depthwise convolution of several bands and wide rows", () => {
    for (const [stride, taps] of [
      [1, 3],
      [2, 5],
    ]) {
      const inputs = () => [normal([1, 21, 27, 40]), normal([taps, 3, 40, 1], 2)];
      expectSameAsTfjs((x, filter) => tf.depthwiseConv2d(x, filter, stride, "same"), inputs, { gradients: true });
    }
    const inputs = () => [normal([2, 9, 8, 3]), normal([3, 2, 3, 1], 2)];
    expectSameAsTfjs((x, filter) => tf.depthwiseConv2d(x, filter, 1, "same", "NHWC", 2), inputs);
  });

  test("PyTorch's weight layout with any stride, padding and dilation", () => {
    const options = fc.record({ stride: pair(1, 2, 3, 4), padding: pair(0, 0, 1, 3), dilation: pair(1, 2) });
    const check = (g, settings) => {
      const inputs = () => [
        imagesOf(g),
        normal([g.channels[1], g.channels[0], ...g.taps], 2),
        normal([g.channels[1]], 3),
      ];
      const fn = (x, weight, bias) => fused.conv2d(x, weight, bias, settings);
      expectSameAsTfjs(fn, inputs, { gradients: true });
      expectSameAsTfjs((...tensors) => autocast({}, () => fn(...tensors)), inputs, {
        gradients: true,
        tolerance: 2 ** -7,
      });
    };
    fc.assert(fc.property(geometry, options, check), { seed: 2, numRuns: 8 });
  });

  test("max pooling and its gradient, with ties", () => {
    forAll((g) =>
      expectSameAsTfjs(
        (x) => tf.maxPool(x, g.taps, g.strides, g.pad),
        () => [tf.round(imagesOf(g))],
        { gradients: true },
      ),
    );
  });

  test("average pooling and its gradient", () => {
    forAll((g) => {
      // The stock gradient counts padding although the forward pass does not, so differentiate the definition.
      const sums = (x) => tf.depthwiseConv2d(x, tf.ones([...g.taps, g.channels[0], 1]), g.strides, g.pad);
      const reference = (x) => tf.div(sums(x), sums(tf.ones(x.shape)));
      const fn = (x) => tf.avgPool(x, g.taps, g.strides, g.pad);
      expectSameAsTfjs(fn, () => [imagesOf(g)]);
      expectSameAsTfjs(fn, () => [imagesOf(g)], { reference, gradients: true });
    });
  });
});
