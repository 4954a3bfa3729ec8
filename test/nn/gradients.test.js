import * as tf from "@tensorflow/tfjs";
import { nn } from "trencadis";
import { beforeAll, describe, expect, test } from "vitest";
import { Llama } from "../../src/models/llama.js";
import { expectClose, gradientsOf, moduleWith, random, valuesOf, withSeed, switchTo } from "./helpers.js";

const STEP = 1e-2;
const ids = () =>
  tf.tensor2d(
    [
      [1, 4, 1],
      [0, 2, 4],
    ],
    undefined,
    "int32",
  );
const llama = { vocab_size: 5, hidden_size: 4, intermediate_size: 3, num_hidden_layers: 1, num_attention_heads: 2 };

const layers = [
  ["Linear", () => new nn.Linear(4, 5)],
  ["Linear without bias", () => new nn.Linear(4, 5, { bias: false })],
  ["Embedding", () => new nn.Embedding(5, 3), ids],
  ["RMSNorm", () => new nn.RMSNorm(4)],
  ["LayerNorm", () => new nn.LayerNorm(4)],
  ["Dropout", () => new nn.Dropout(0.3)],
  ["ReLU", () => new nn.ReLU()],
  ["GELU", () => new nn.GELU()],
  ["GELU by tanh", () => new nn.GELU({ approximate: "tanh" })],
  [
    "Sequential",
    () => new nn.Sequential(new nn.Flatten(), new nn.Linear(12, 3), tf.tanh, tf.layers.dense({ units: 2 })),
  ],
  ["Llama", () => new Llama({ ...llama, num_key_value_heads: 1, initializer_range: 0.5 }), ids],
];

function finiteDifferences(variable, loss) {
  const values = [...variable.dataSync()];
  const lossAt = (index, shift) =>
    tf.tidy(() => {
      variable.assign(tf.tensor(values.with(index, values[index] + shift), variable.shape));
      return loss().arraySync();
    });
  const slopes = values.map((_, i) => (lossAt(i, STEP) - lossAt(i, -STEP)) / (2 * STEP));
  lossAt(0, 0);
  return slopes;
}

describe.each(["native", "tfjs"])("on the %s engine", (engine) => {
  beforeAll(() => switchTo(engine));

  test.each(layers)("%s has the gradients that finite differences give", (_, make, input) => {
    // Inputs keep away from zero, where ReLU has its corner.
    const x = input?.() ?? tf.variable(random([2, 3, 4]).add(random([2, 3, 4]).sign().mul(0.1)));
    const model = moduleWith({ layer: withSeed(1, make), x });
    const forward = () => withSeed(2, () => model.layer.forward(x));
    const direction = random(forward().shape, 3);
    const loss = () => forward().mul(direction).sum();
    const gradients = gradientsOf(model, loss);
    for (const [name, variable] of model.namedParameters()) {
      expect(gradients[name].shape).toEqual(variable.shape);
      expectClose(gradients[name], finiteDifferences(variable, loss), 1e-2, name);
    }
  });

  test.each([[undefined], ["layers.*"]])(
    "checkpointing %s changes neither gradients nor running statistics",
    (patterns) => {
      const run = (recompute) =>
        withSeed(1, () => {
          const inner = new nn.Sequential(new nn.Linear(4, 6), new nn.Dropout(0.3), new nn.GELU());
          const model = new nn.Sequential(inner, tf.layers.batchNormalization(), new nn.Linear(6, 2));
          const x = random([5, 4]);
          model.forward(x);
          let calls = 0;
          inner.layers.push((y) => (calls++, y));
          const names = recompute && model.checkpointActivations(patterns);
          const gradients = valuesOf(gradientsOf(model, () => model.forward(x).square().sum()));
          return { calls, names, results: [gradients, valuesOf(model.stateDict()), Math.random()] };
        });
      const [plain, recomputed] = [run(false), run(true)];
      expect(recomputed.results).toEqual(plain.results);
      expect([plain.calls, recomputed.calls]).toEqual([1, 2]);
      expect(recomputed.names).toEqual(patterns ? ["layers.0", "layers.2", "layers.1"] : [""]);
    },
  );
});
