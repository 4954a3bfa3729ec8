import { readFileSync } from "node:fs";
import { fileURLToPath } from "node:url";
import * as tf from "@tensorflow/tfjs";
import { autocast, CausalLM, Llama, optim } from "trencadis";
import { beforeAll, describe, expect, test } from "vitest";
import { fused } from "../../src/backend/index.js";
import { loadSafetensors } from "../../src/io/safetensors.js";
import { RotaryEmbedding } from "../../src/models/families/llama/rotary.js";
import { expectClose, gradientsOf, valuesOf, switchTo } from "../nn/helpers.js";

const TINY = { vocab_size: 7, hidden_size: 8, intermediate_size: 5, num_hidden_layers: 2, num_attention_heads: 4 };

function loadFixture(name, make = (config) => new Llama(config)) {
  const path = fileURLToPath(new URL(`../fixtures/llama/${name}`, import.meta.url));
  const { tensors } = loadSafetensors(`${path}.safetensors`);
  const under = (prefix) =>
    Object.fromEntries(
      Object.entries(tensors).flatMap(([key, t]) => (key.startsWith(prefix) ? [[key.slice(prefix.length), t]] : [])),
    );
  const model = make(JSON.parse(readFileSync(`${path}.json`, "utf8")));
  model.loadStateDict(under("weight/"));
  const [xs, ys] = [tf.unstack(tensors.xs), tf.unstack(tensors.ys)];
  const loss = (step) => fused.crossEntropy(model.forward(xs[step]), ys[step]);
  return { ...tensors, model, xs, loss, gradients: under("gradient/") };
}

describe.each(["native", "tfjs"])("on the %s engine", (engine) => {
  beforeAll(() => switchTo(engine));

  test.each(["untied", "tied"])("%s logits, loss and every gradient match transformers", (name) => {
    const { model, xs, loss, logits, losses, gradients } = loadFixture(name);
    expectClose(model.forward(xs[0]), logits, 1e-4, "logits");
    expectClose(loss(0), losses.slice(0, 1), 1e-4, "loss");
    const ours = gradientsOf(model, () => loss(0));
    expect(Object.keys(ours).sort()).toEqual(Object.keys(gradients).sort());
    for (const key of Object.keys(ours)) expectClose(ours[key], gradients[key], 1e-4, key);
  });

  test.each(["untied", "tied"])(
    "%s AdamW steps follow transformers' loss curve, and end in its greedy text",
    (name) => {
      const { model, loss, losses, greedy } = loadFixture(name, (config) => new CausalLM({ config }));
      const optimizer = new optim.AdamW(model.parameters(), { lr: 1e-2, betas: [0.9, 0.95], weightDecay: 0.1 });
      for (const [step, expected] of losses.arraySync().entries()) {
        tf.tidy(() => {
          const { value, grads } = tf.variableGrads(() => loss(step), model.parameters());
          const gradientScale = optim.clipScale(optim.gradientNorm(Object.values(grads)), 1);
          optimizer.step(new Map(model.parameters().map((p) => [p, grads[p.name]])), { gradientScale });
          expectClose(value, [expected], 1e-4, `the loss at step ${step}`);
        });
      }
      const sequence = greedy.arraySync();
      expect(model.generate(sequence.slice(0, 3), { maxNewTokens: 12, temperature: 0 })).toEqual(sequence.slice(3));
    },
  );

  test("checkpointed blocks give the same gradients, also over two lengths in one loss", () => {
    const { model, xs, loss } = loadFixture("tied");
    const both = () =>
      loss(0).add(
        model
          .forward(xs[1].slice([0, 0], [2, 5]))
          .square()
          .mean(),
      );
    const plain = valuesOf(gradientsOf(model, both));
    expect(model.checkpointActivations("model.layers.*")).toEqual(["model.layers.0", "model.layers.1"]);
    for (const [key, gradient] of Object.entries(gradientsOf(model, both)))
      expectClose(gradient, plain[key], 1e-6, key);
  });

  test("autocast does not round the rotary angles of late positions", () => {
    const rotary = new RotaryEmbedding({ headDim: 2, theta: 10000, maxPositions: 512, settings: {} });
    const x = tf.tensor([1, 0], [1, 1, 1, 2]).tile([1, 258, 1, 1]);
    const last = autocast({ dtype: "bfloat16" }, () => rotary.forward(x))
      .dataSync()
      .slice(-2);
    expectClose([...last], [Math.cos(257), Math.sin(257)], 2 ** -8);
  });

  test("a model frees all that it made", () => {
    const before = tf.memory().numTensors;
    const model = new Llama({ ...TINY, tie_word_embeddings: true, pad_token_id: 0 });
    for (const tokens of [3, 5])
      tf.tidy(() => void gradientsOf(model, () => model.forward(tf.ones([1, tokens], "int32")).sum()));
    model.dispose();
    expect(tf.memory().numTensors).toBe(before);
  });
});

test.each([
  [{ hidden_act: "gelu" }, /hidden_act is "gelu": only "silu" is supported/],
  [{ model_type: "gpt2" }, /model_type/],
  [{ attention_dropout: 1.5 }, /attention_dropout is 1.5/],
  [{ rope_scaling: { rope_type: "llama3" } }, /rope_scaling/],
  [{ rope_parameters: { rope_type: "mrope" } }, /rope_parameters.rope_type is "mrope"/],
  [{ rope_theta: 5, rope_parameters: { rope_theta: 6 } }, /rope_theta is 5/],
  [{ sliding_window: 4 }, /sliding_window/],
  [{ hiden_size: 4 }, /Did you mean "hidden_size"/],
  [{ hidden_size: undefined }, /hidden_size/],
  [{ hidden_size: 10 }, /not a multiple of num_attention_heads/],
  [{ hidden_size: 12 }, /even width/],
  [{ num_key_value_heads: 3 }, /\(4\) must be a multiple of num_key_value_heads \(3\)/],
  [{ pad_token_id: 7 }, /pad_token_id/],
  [{ hidden_size: 2 ** 24 }, /GiB/],
])("a config with %j is refused by name", (change, message) =>
  expect(() => new Llama({ ...TINY, ...change })).toThrow(message),
);
