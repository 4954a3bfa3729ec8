import { join } from "node:path";
import * as tf from "@tensorflow/tfjs";
import { AutoModel, ByteTokenizer, CausalLM, families, fused, loadSafetensors, optim } from "trencadis";
import { describe, expect, test } from "vitest";
import { takeFallbackTimes } from "../../src/backend/kernels/fallback.js";
import { scratch } from "../cli/folders.js";
import { expectClose, gradientsOf } from "../nn/helpers.js";
import { CASES, Holder, openCase } from "./family-cases.js";
import { readJson } from "./folders.js";

const largest = (tensor) => tensor.abs().max().arraySync();

test("every registered family has a fixture", () =>
  expect(CASES).toEqual(expect.arrayContaining(families().map(({ modelType }) => modelType))));

describe.each(CASES)("%s, against transformers", (name) => {
  test("hidden states and logits of a padded batch", async () => {
    const { folder, model, inputs, expected, unpadded } = openCase(name);
    expectClose(unpadded(model.forward(inputs())), unpadded(expected.logits), 1e-4, "logits");
    const bare = await AutoModel.fromPretrained(folder);
    expectClose(unpadded(bare.forward(inputs())), unpadded(expected.hidden), 1e-4, "hidden states");
  });

  test("loss, every gradient and 20 AdamW steps", () => {
    const { model, family, inputs, labels, expected, unpadded } = openCase(name);
    const loss = (step) => fused.crossEntropy(model.forward(inputs(step)), labels(step));
    const theirs = Object.entries(expected).filter(
      ([key]) => key.startsWith("gradient/") && !key.endsWith("mask_token"),
    );
    const overall = Math.max(...theirs.map(([, gradient]) => largest(gradient)));
    const optimizer = new optim.AdamW(model.train().parameters(), { lr: 1e-3, weightDecay: 0.1 });
    for (const [step, wanted] of expected.losses.arraySync().entries()) {
      tf.tidy(() => {
        let value;
        const ours = gradientsOf(model, () => ((value = tf.keep(loss(step))), value));
        expectClose(value, [wanted], 1e-4, `the loss at step ${step}`);
        if (step === 0) expect(Object.keys(ours).sort()).toEqual(theirs.map(([key]) => key.slice(9)).sort());
        for (const [key, gradient] of step === 0 ? theirs : []) {
          const own = ours[key.slice(9)];
          const error = largest(gradient.sub(family.weights?.transposed?.test(key) ? own.transpose() : own));
          // The gradient of a key's bias is zero but for rounding, so it has no size of its own to be compared with.
          expect(error / (/\bkey\.bias|k_lin\.bias/.test(key) ? overall : largest(gradient)), key).toBeLessThan(1e-4);
        }
        optimizer.step(new Map(model.namedParameters().map(([key, parameter]) => [parameter, ours[key]])));
      });
    }
    expectClose(unpadded(model.eval().forward(inputs())), unpadded(expected.trained_logits), 1e-4, "trained logits");
  });

  test("is saved with the same tensors and class, and reloads", () => {
    const { folder, task, model, inputs } = openCase(name);
    const copy = scratch();
    model.network.save(copy);
    const tensorsIn = (path) =>
      Object.entries(loadSafetensors(join(path, "model.safetensors")).tensors)
        .map(([key, tensor]) => [key, tensor.arraySync()])
        .sort();
    expect(tensorsIn(copy)).toEqual(tensorsIn(folder));
    expect(readJson(copy, "config.json").architectures).toEqual(readJson(folder, "config.json").architectures);
    const reloaded = new Holder({ task, pretrained: copy }).eval();
    expect(reloaded.forward(inputs()).arraySync()).toEqual(model.forward(inputs()).arraySync());
    expect(reloaded.network.backbone.savedSettings()).toEqual(model.network.backbone.savedSettings());
  });
});

test.each(CASES.filter((name) => /gpt2|llama|mistral|qwen/.test(name)))(
  "%s generates transformers' greedy tokens through its cache, also past a sliding window",
  (name) => {
    const { folder, expected } = openCase(name);
    const tokenizer = Object.assign(new ByteTokenizer(), { vocabSize: 23 });
    const ids = expected.greedy.arraySync();
    const model = new CausalLM({ pretrained: folder, tokenizer });
    expect(model.generate(ids.slice(0, 6), { maxNewTokens: 20, temperature: 0 })).toEqual(ids.slice(6));
  },
);

test.each(families().map((family) => [family.modelType, family]))(
  "a training step of %s runs no fallback kernel, and leaves no tensor behind",
  (_, { modelType, input, heads, tiny }) => {
    const before = tf.memory().numTensors;
    const [task] = Object.keys(heads);
    const model = new Holder({ task, config: { model_type: modelType, ...tiny } });
    const optimizer = new optim.AdamW(model.parameters());
    tf.tidy(() => {
      const ints = (shape, value) => tf.tensor(Int32Array.from({ length: tf.util.sizeFromShape(shape) }, value), shape);
      const text = { inputIds: ints([2, 9], (_, i) => i), attentionMask: ints([2, 9], (_, i) => Number(i < 15)) };
      const inputs = input === "text" ? text : { pixelValues: tf.randomNormal([2, 32, 32, 3]) };
      const labels = ints(task === "causalLM" ? [2, 9] : [2], (_, i) => i);
      takeFallbackTimes();
      const gradients = gradientsOf(model, () => fused.crossEntropy(model.forward(inputs), labels));
      optimizer.step(new Map(model.namedParameters().map(([key, parameter]) => [parameter, gradients[key]])));
      expect([...takeFallbackTimes().keys()]).toEqual([]);
    });
    optimizer.dispose();
    model.dispose();
    expect(tf.memory().numTensors).toBe(before);
  },
);
