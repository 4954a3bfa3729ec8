import * as tf from "@tensorflow/tfjs";
import { fileURLToPath } from "node:url";
import { fused, loadSafetensors, nn } from "trencadis";
import { expect, test } from "vitest";
import { takeFallbackTimes } from "../../src/backend/index.js";
import { describeEngines, describePaths, ENGINES, expectClose, normal } from "../backend/helpers.js";

const { tensors, metadata } = loadSafetensors(
  fileURLToPath(new URL("../fixtures/kernels/torch.safetensors", import.meta.url)),
);
const cases = JSON.parse(metadata.cases);

const under = (prefix, named = tensors) =>
  Object.fromEntries(
    Object.entries(named).flatMap(([key, value]) =>
      key.startsWith(prefix) ? [[key.slice(prefix.length), value]] : [],
    ),
  );

function expectLikeTorch(expected, inputs, forward) {
  takeFallbackTimes();
  const { value, grads } = tf.valueAndGrads(forward)(Object.values(inputs), expected.dy);
  expectClose(value, expected.y, 2e-5, "y");
  Object.keys(inputs).forEach((name, i) => expectClose(grads[i], expected[`d_${name}`], 2e-5, `gradient of ${name}`));
  expect([...takeFallbackTimes().keys()]).toEqual([]);
}

function matchesPyTorch() {
  test.each(cases.layers.map((each, index) => ({ ...each, index })))("$kind $args $options", (each) => {
    const expected = under(`layers.${each.index}.`);
    const layer = new nn[each.kind](...each.args, each.options).train(each.training);
    layer.loadStateDict(under("state.", expected));
    const { x, residual } = expected;
    const inputs = { x, ...(residual && { residual }), ...Object.fromEntries(layer.namedParameters()) };
    expectLikeTorch(expected, inputs, () => layer.forward(x, { residual, activation: each.activation ?? undefined }));
    for (const [name, buffer] of layer.namedBuffers()) expectClose(buffer, expected[name], 1e-5, name);
    layer.dispose();
  });

  test.each(cases.attention.map((options, index) => ({ options, index })))("attention $options", (each) => {
    const expected = under(`attention.${each.index}.`);
    const { q, k, v, mask } = expected;
    expectLikeTorch(expected, { q, k, v }, () => fused.attention(q, k, v, { ...each.options, mask }));
  });
}

describePaths("layers match PyTorch", matchesPyTorch);
describeEngines("layers match PyTorch", matchesPyTorch, ENGINES.slice(1));

test("recomputed batch normalization counts each batch once", () => {
  const [plain, recomputed] = [new nn.BatchNorm2d(3), new nn.BatchNorm2d(3)];
  recomputed.checkpointActivations();
  const [x, dy] = [normal([2, 3, 3, 3]), normal([2, 3, 3, 3], 2)];
  const gradients = [plain, recomputed].map((layer) => tf.grad((images) => layer.forward(images))(x, dy));
  expectClose(gradients[1], gradients[0], 0);
  expectClose(recomputed.running_var, plain.running_var, 0);
});

test("mistakes with image layers name the cause", () => {
  expect(() => new nn.Conv2d(3, 8, 3).forward(tf.ones([1, 3, 9, 9]))).toThrow(/channels last.*\[1,3,9,9\]/);
  expect(() => new nn.Conv2d(3, 8, 5).forward(tf.ones([1, 4, 9, 3]))).toThrow(/no smaller than the window/);
  expect(() => new nn.Conv2d(3, 8, 3, { groups: 2 })).toThrow(/2 groups must divide both 3 and 8/);
  expect(() => new nn.Conv2d(3, 8, 3, { strides: 2 })).toThrow(/stride/);
  expect(() => new nn.MaxPool2d(2, { padding: 2 })).toThrow(/over half of the kernel/);
  expect(() => new nn.BatchNorm2d(2).forward(tf.ones([1, 1, 1, 2]))).toThrow(/more than one value for each channel/);
});
