import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import * as tf from "@tensorflow/tfjs";
import fc from "fast-check";
import { CausalLM, CNNClassifier, fused, MLPClassifier, nn, optim, TextData, Trainer, TrainingModule } from "trencadis";
import { afterAll, afterEach, beforeEach, describe, expect, test, vi } from "vitest";
import { sampleToken } from "../../src/models/sampling.js";
import { expectClose, random, valuesOf, withSeed } from "../nn/helpers.js";

const folder = mkdtempSync(join(tmpdir(), "trencadis-models-"));
afterAll(() => rmSync(folder, { recursive: true }));

let printed;
beforeEach(() => void (printed = vi.spyOn(console, "error").mockImplementation(() => {})));
afterEach(() => printed.mockRestore());

const quiet = { defaultRootDir: folder, logger: false, enableCheckpointing: false, enableProgressBar: false };
const trainerWith = (options) => new Trainer({ ...quiet, ...options });
const ids = (rows) => tf.tensor(rows, undefined, "int32");

describe("CausalLM", () => {
  const config = { hidden_size: 16, intermediate_size: 24, num_hidden_layers: 1, num_attention_heads: 2 };
  const make = (options, more) => withSeed(1, () => new CausalLM({ config: { ...config, ...more }, ...options }));
  const batch = (...rows) => ({ xs: ids(rows.map(() => [1, 2, 3])), ys: ids(rows) });
  const [one, three, none] = [
    [-100, -100, 4],
    [2, 3, 0],
    [-100, -100, -100],
  ];
  const small = () => make({}, { vocab_size: 5, initializer_range: 0.5 });

  function textData() {
    const path = join(folder, "text.txt");
    writeFileSync(path, "abcd ".repeat(100));
    return new TextData({ path, seqLen: 8, batchSize: 4 });
  }

  test("learns a text, and prints a sample of it when the fit ends", async () => {
    const model = make({ samplePrompt: "ab", sampleTokens: 12, sampleTemperature: 0 });
    const optimizer = (parameters) => new optim.AdamW(parameters, { lr: 0.02 });
    await trainerWith({ maxSteps: 40 }).fit(model, { datamodule: textData(), optimizer });
    expect(printed.mock.calls.join("\n")).toContain("Sample:\nabcd abcd abcd\n");
  });

  test("validation loss is a mean over counted tokens, and perplexity is its exponential", async () => {
    const model = small();
    const joined = batch(one, three);
    const expected = fused.crossEntropy(model.forward(joined.xs), joined.ys).arraySync();
    const metrics = await trainerWith().validate(model, [batch(one), batch(none), batch(three)]);
    expectClose([metrics.val_loss], [expected], 1e-6);
    expectClose([metrics.perplexity], [Math.exp(expected)], 1e-5);
  });

  test("accumulating unequal batches equals training on the joined batch", async () => {
    const [split, joined] = [small(), small()];
    const optimizer = (parameters) => new optim.SGD(parameters, { lr: 1 });
    const train = [batch(one), batch(none), batch(three)];
    await trainerWith({ maxEpochs: 1, accumulateGradBatches: 3 }).fit(split, { train, optimizer });
    await trainerWith({ maxEpochs: 1 }).fit(joined, { train: [batch(one, three)], optimizer });
    for (const [name, value] of joined.namedParameters()) expectClose(split.stateDict()[name], value, 1e-5, name);
    expect(valuesOf(joined.stateDict())).not.toEqual(valuesOf(small().stateDict()));
  });

  test("a vocabulary that is too small for the data is refused", async () => {
    const fit = (data) => trainerWith({ maxSteps: 1 }).fit(make({}, { vocab_size: 128 }), data);
    await expect(fit(textData())).rejects.toThrow("vocab_size is 128, but the tokenizer has 256 tokens");
    await expect(fit([batch([1, 2, 128])])).rejects.toThrow("token id 128");
    expect(() => make({ samplePrompt: "a" }, { vocab_size: 128 })).toThrow("256 tokens");
  });

  test("a seed repeats a sample, the end token stops it, and nothing leaks", () => {
    const model = small();
    const sample = (seed) => model.generate([1], { seed, maxNewTokens: 20, temperature: 2, contextLength: 4 });
    const first = sample(1);
    const tensors = tf.memory().numTensors;
    expect(sample(1)).toEqual(first);
    expect(sample(2)).not.toEqual(first);
    expect(tf.memory().numTensors).toBe(tensors);
    model.tokenizer.eosTokenId = first.at(-1);
    expect(sample(1)).toEqual(first.slice(0, first.indexOf(first.at(-1))));
  });

  test("tokens are drawn in the proportions of the tempered top-k softmax", () => {
    const logitLists = fc.uniqueArray(fc.integer({ min: -20, max: 20 }), { minLength: 3, maxLength: 6 });
    const property = fc.property(
      logitLists,
      fc.constantFrom(2, 10),
      fc.integer({ min: 1, max: 3 }),
      (logits, temperature, topK) => {
        const least = logits.toSorted((a, b) => b - a)[topK - 1];
        const expected = tf.softmax(logits.map((logit) => (logit >= least ? logit / temperature : -1e9)));
        const shares = logits.map(() => 0);
        for (let i = 0; i < 1000; i++) shares[sampleToken(logits, i / 1000, { temperature, topK })] += 1 / 1000;
        expectClose(shares, expected, 1e-2);
      },
    );
    fc.assert(property, { seed: 1, numRuns: 25 });
  });
});

describe.each([
  ["MLPClassifier", () => new MLPClassifier({ inputSize: 36, hiddenSizes: [16], numClasses: 2, dropout: 0.1 })],
  ["CNNClassifier", () => new CNNClassifier({ inputShape: [6, 6, 1], channels: [4], hiddenSize: 16, numClasses: 2 })],
])("%s", (_, make) => {
  /** Noise, brighter for class 1. */
  function images(count, seed) {
    const ys = ids(Array.from({ length: count }, (_, i) => i % 2));
    return {
      xs: random([count, 6, 6, 1], seed)
        .mul(0.3)
        .add(ys.reshape([-1, 1, 1, 1])),
      ys,
    };
  }

  test("learns, reports its accuracy by sample, and predicts classes", async () => {
    const model = withSeed(1, make);
    const trainer = trainerWith({ maxEpochs: 60 });
    await trainer.fit(model, { train: [images(16, 1)], val: [images(6, 2)] });
    expect(trainer.callbackMetrics.val_acc).toBe(1);
    const mislabelled = { xs: images(2, 3).xs, ys: ids([1, 0]) };
    expect((await trainer.test(model, [images(6, 4), mislabelled])).test_acc).toBe(0.75);
    const [classes] = await trainer.predict(model, [{ xs: images(4, 5).xs }]);
    expect(classes.arraySync()).toEqual([0, 1, 0, 1]);
  });

  test("data that does not fit is refused with the setting to change", () => {
    const { xs } = images(2, 1);
    expect(() => make().trainingStep({ xs, ys: ids([0, 2]) })).toThrow(/label 2, but numClasses/);
    expect(() => make().trainingStep({ xs, ys: tf.eye(2) })).toThrow(/argMax/);
    expect(() => make().forward(tf.ones([2, 5]))).toThrow(/input(Size|Shape) is/);
  });
});

test("stock layers that are built at first use train, and resume exactly in a second model", async () => {
  class Lazy extends TrainingModule {
    body = new nn.Sequential(
      tf.layers.dense({ units: 3 }),
      tf.layers.batchNormalization(),
      tf.layers.dropout({ rate: 0.2 }),
    );
    trainingStep({ xs, ys }) {
      return tf.losses.meanSquaredError(ys, this.body.forward(xs));
    }
    configureOptimizers() {
      return tf.train.adam(0.1);
    }
  }
  const train = [{ xs: random([8, 2]), ys: random([8, 3], 2) }];
  const [whole, resumed] = [new Lazy(), new Lazy()];
  const ckptPath = join(folder, "halfway.safetensors");
  const trainer = trainerWith({ maxEpochs: 4 });
  trainer.on("trainEpochEnd", ({ epoch }) => epoch === 1 && trainer.saveCheckpoint(ckptPath));
  await trainer.fit(whole, train);
  await trainerWith({ maxEpochs: 4 }).fit(resumed, { train, ckptPath });
  expect(valuesOf(resumed.stateDict())).toEqual(valuesOf(whole.stateDict()));
  expect(whole.stateDict()["body.layers.1.gamma"].arraySync()).not.toEqual([1, 1, 1]);
  expect(whole.stateDict()["body.layers.1.moving_mean"].arraySync()).not.toEqual([0, 0, 0]);
});
