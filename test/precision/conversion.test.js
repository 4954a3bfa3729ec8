import * as tf from "@tensorflow/tfjs";
import {
  CurrentScaling,
  DelayedScaling,
  fused,
  HPUPrecisionPlugin,
  Llama,
  memoryStats,
  nn,
  PrecisionPlugin,
  storageOf,
} from "trencadis";
import { expect, test, vi } from "vitest";
import { takeFallbackTimes } from "../../src/backend/index.js";
import { gaudiProfile } from "../../src/precision/index.js";
import { expectClose, integers, normal, snapshot } from "../backend/helpers.js";

const CONFIG = { vocab_size: 19, hidden_size: 16, intermediate_size: 24, num_hidden_layers: 1, num_attention_heads: 2 };
const fp8 = (options) => new HPUPrecisionPlugin({ precision: "fp8", ...options });
const ids = integers([2, 5], 19);

function step(plugin, model) {
  const { value, grads } = plugin.gradients(() => fused.crossEntropy(model.forward(ids), ids), model.parameters());
  plugin.shouldStep(grads);
  return [value, ...grads].map(snapshot);
}

test("conversion keeps weights, names and ties, leaves the head, and can be undone", () => {
  const model = new Llama({ ...CONFIG, tie_word_embeddings: true });
  const before = model.namedParameters();
  const plugin = fp8();
  const inBf16 = snapshot(plugin.forward(() => model.forward(ids)));
  expect(plugin.convertModules(model)).toBe(model);
  expect(
    model.namedParameters().every(([name, variable], i) => name === before[i][0] && variable === before[i][1]),
  ).toBe(true);
  expect(model.lm_head.weight).toBe(model.model.embed_tokens.weight);
  expect(plugin.conversion.converted).toHaveLength(7);
  expect(plugin.conversion.skipped).toEqual([{ name: "lm_head", reason: expect.stringContaining("output head") }]);
  expect(model.model.layers[0].mlp.up_proj).toBeInstanceOf(nn.Fp8Linear);
  expect(snapshot(plugin.forward(() => model.forward(ids)))).not.toEqual(inBf16);
  plugin.restoreModules();
  expect(snapshot(plugin.forward(() => model.forward(ids)))).toEqual(inBf16);
});

test.each([
  [{ exclude: "*.mlp.*" }, 4, "excluded by name"],
  [{ filter: (name) => !name.includes("mlp") }, 5, "rejected by the filter"],
  [{ includeHead: true }, 8, undefined],
  [{ replaceLayers: false }, 0, "replaceLayers is off"],
])("%o chooses the layers, and a later setup respects the choice", (options, count, reason) => {
  const [model, plugin] = [new Llama(CONFIG), fp8()];
  plugin.convertModules(model, options);
  plugin.setup(model, gaudiProfile("gaudi2"));
  expect([plugin.conversion.converted.length, plugin.conversion.skipped[0]?.reason]).toEqual([count, reason]);
});

test("exclude also holds for a layer that was made as an Fp8Linear", () => {
  const model = Object.assign(new nn.Module(), { first: new nn.Fp8Linear(2, 2), head: new nn.Fp8Linear(2, 2) });
  const plugin = fp8({ exclude: "first" });
  plugin.convertModules(model);
  expect([plugin.conversion.converted, model.first instanceof nn.Fp8Linear]).toEqual([["head"], false]);
  plugin.restoreModules();
  expect(model.first).toBeInstanceOf(nn.Fp8Linear);
});

test("a stock dense layer in FP8 equals our linear, and other layers are reported", () => {
  const dense = tf.layers.dense({ units: 5, name: "hidden" });
  const convolution = tf.layers.conv1d({ filters: 7, kernelSize: 1, inputShape: [3, 2] });
  const model = tf.sequential({ layers: [convolution, dense, tf.layers.dense({ units: 2 })] });
  const plugin = fp8();
  plugin.convertModules(model, { recipe: new CurrentScaling({ granularity: "rowwise" }) });
  expect(plugin.conversion.converted).toHaveLength(1);
  expect(plugin.conversion.skipped.map(({ reason }) => reason)).toEqual([
    expect.stringMatching(/only linear/),
    expect.stringMatching(/head/),
  ]);

  const [kernel, bias] = dense.trainableWeights.map((weight) => weight.read());
  const ours = new nn.Fp8Linear(7, 5, { weight: tf.variable(tf.transpose(kernel)), bias });
  const x = tf.variable(normal([4, 3, 7]));
  const run = (forward, weight) => plugin.gradients(() => tf.sum(tf.square(forward())), [x, weight, bias]);
  const [stock, own] = [run(() => dense.apply(x), kernel), run(() => ours.forward(x), ours.weight)];
  expect(storageOf(plugin.forward(() => dense.apply(x)))).toBe("bfloat16");
  [stock.grads[0], tf.transpose(stock.grads[1]), stock.grads[2]].forEach((grad, i) => expectClose(grad, own.grads[i]));
});

test("mistakes are refused", () => {
  expect(() => new PrecisionPlugin({ precision: "bf16" }).convertModules(new Llama(CONFIG))).toThrow(
    /needs the precision "fp8"/,
  );
  expect(() => new PrecisionPlugin({ recipe: new DelayedScaling() })).toThrow(/recipe needs the precision "fp8"/);
  expect(() => fp8().convertModules(new Llama(CONFIG), { exclude: "down_proj" })).toThrow(
    /matches nothing.*\*down_proj\*/,
  );
});

test("the first step after a resume equals that of an uninterrupted run", () => {
  const [model, plugin] = [new Llama(CONFIG), fp8()];
  plugin.convertModules(model);
  for (let i = 0; i < 2; i++) step(plugin, model);
  const state = plugin.stateDict();
  const resume = (options) => {
    const [copy, fresh] = [new Llama(CONFIG), fp8(options)];
    fresh.convertModules(copy).loadStateDict(model.stateDict());
    fresh.loadStateDict(state);
    return step(fresh, copy);
  };
  const expected = step(plugin, model);
  expect(resume()).toEqual(expected);

  const warn = vi.spyOn(console, "warn").mockImplementation(() => {});
  expect(resume({ recipe: new DelayedScaling({ margin: 1 }) })).not.toEqual(expected);
  expect(warn.mock.calls).toEqual([[expect.stringMatching(/"margin":0.*"margin":1.*start afresh/)]]);
  warn.mockRestore();
});

test("a resume between the last micro-batch and the step still updates the scales", () => {
  const [model, plugin] = [new Llama(CONFIG), fp8()];
  plugin.convertModules(model);
  plugin.gradients(() => fused.crossEntropy(model.forward(ids), ids), model.parameters());
  const resumed = fp8();
  resumed.convertModules(new Llama(CONFIG));
  resumed.loadStateDict(plugin.stateDict());
  for (const each of [plugin, resumed]) each.shouldStep([]);
  expect(resumed.stateDict()).toEqual(plugin.stateDict());
});

test.each(["32-true", "bf16-mixed", "16-mixed", "fp8"])(
  "a Llama step in %s runs no fallback kernel and frees all it takes",
  (precision) => {
    const [model, plugin] = [new Llama(CONFIG), new HPUPrecisionPlugin({ precision })];
    plugin.setup(model, gaudiProfile("gaudi2"));
    takeFallbackTimes();
    const usage = [1, 2].map(
      () => (tf.tidy(() => void step(plugin, model)), [tf.memory().numTensors, memoryStats().InUse]),
    );
    expect([...takeFallbackTimes().keys()]).toEqual([]);
    expect(usage[1]).toEqual(usage[0]);
  },
);
