import { fileURLToPath } from "node:url";
import * as tf from "@tensorflow/tfjs";
import { CausalLM, Llama, nn, optim, TextClassifier, trace, TrainingModule } from "trencadis";
import { describe, expect, test } from "vitest";
import { startInEvalMode } from "../../src/nn/modes.js";
import { captureNotices, makeTrainer, temporaryFolder, watch } from "./helpers.js";

const notices = captureNotices();

class Tuner extends TrainingModule {
  network = new nn.Sequential([new nn.Linear(1, 1), new nn.Dropout(0.1), new nn.Dropout(0.1)]);
  trainingStep = ({ xs }) => this.network.forward(xs).sum();
  validationStep = this.trainingStep;
  configureOptimizers = () => new optim.SGD(this.parameters());
}
const batches = [{ xs: tf.ones([1, 1]) }];
const modesOf = (module) =>
  module
    .namedModules()
    .map(([, part]) => Number(part.training))
    .join("");
const lastPart = (module) => module.namedModules().at(-1)[1];

test.each([
  ["a model in eval mode", (module) => module.eval(), "11111"],
  ["a part in eval mode", (module) => lastPart(module).eval(), "11110"],
  ["a part that was put in eval mode before the whole", (module) => (lastPart(module).eval(), module.eval()), "11110"],
  ["a loaded field", (module) => startInEvalMode(module.network), "11111"],
  ["a loaded field that was put in eval mode", (module) => startInEvalMode(module.network).eval(), "10000"],
  ["a part of a loaded field", (module) => (startInEvalMode(module.network), lastPart(module).eval()), "11110"],
])("%s trains in the right modes, and gets its own back", async (_, prepare, during) => {
  const [module, trainer] = [new Tuner(), makeTrainer({ maxEpochs: 2 })];
  prepare(module);
  const [before, seen] = [modesOf(module), watch(trainer, "trainBatchStart", () => modesOf(module))];
  await trainer.fit(module, { train: batches, val: batches });
  expect([seen, modesOf(module)]).toEqual([[during, during], before]);
});

test("a fit that fails gives the modes back and ends its activation checkpointing", async () => {
  const [module, trainer] = [new Tuner().eval(), makeTrainer({ activationCheckpointing: "network" })];
  trainer.on("trainBatchEnd", () => {
    throw new Error("stop");
  });
  await expect(trainer.fit(module, batches)).rejects.toThrow("stop");
  expect(modesOf(module)).toBe("00000");
  const linear = module.namedModules()[2][1];
  let calls = 0;
  linear.forward = (x) => (calls++, nn.Linear.prototype.forward.call(linear, x));
  await makeTrainer().fit(module, batches);
  expect(calls).toBe(1);
});

test("an optimizer's freeze ends with its fit, and still resumes without a word", async () => {
  const [module, trainer] = [new Tuner(), makeTrainer({ defaultRootDir: temporaryFolder() })];
  const optimizer = (parameters) => new optim.SGD(parameters, { freeze: "*bias" });
  await trainer.fit(module, { train: batches, optimizer });
  expect(module.parameters().map(({ trainable }) => trainable)).toEqual([true, true]);
  await makeTrainer({ maxEpochs: 2 }).fit(new Tuner(), {
    train: batches,
    optimizer,
    ckptPath: trainer.saveCheckpoint(),
  });
  expect(notices()).not.toMatch(/Unlike/);
});

test("a stock optimizer gets its rate back from a schedule, and takes one that a hook sets", async () => {
  const model = tf.sequential({
    layers: [tf.layers.dense({ units: 1, inputShape: [1], useBias: false, kernelInitializer: "zeros" })],
  });
  model.compile({ optimizer: tf.train.sgd(1), loss: (_, output) => output });
  const train = Array(2).fill({ xs: tf.ones([1, 1]), ys: tf.ones([1, 1]) });
  await makeTrainer().fit(model, { train, scheduler: (optimizer) => new optim.WarmupLinearLR(optimizer) });
  const trainer = makeTrainer().on("trainBatchEnd", () => model.optimizer.setLearningRate(0.25));
  await trainer.fit(model, train);
  expect(model.getWeights()[0].dataSync()[0]).toBe(-(1 + 0.5) - (1 + 0.25));
});

test.each([
  [CausalLM, "pretrained/mistral"],
  [Llama, "pretrained/mistral"],
  [TextClassifier, "tasks/bert"],
])("a subclass of %o loads as itself, and trains as a field", async (Base, folder) => {
  class Mine extends Base {}
  const loaded = await Mine.fromPretrained(fileURLToPath(new URL(`../fixtures/${folder}`, import.meta.url)));
  const trainer = makeTrainer();
  const seen = watch(trainer, "trainBatchStart", () => loaded.training);
  await trainer.fit(Object.assign(new Tuner(), { loaded }), batches);
  expect([loaded instanceof Mine, seen, loaded.training]).toEqual([true, [true], false]);
});

describe("a stateful recurrent layer", () => {
  function counter() {
    const start = { kernelInitializer: "ones", recurrentInitializer: "ones", activation: "linear" };
    const model = tf.sequential({
      layers: [tf.layers.simpleRNN({ units: 1, stateful: true, batchInputShape: [1, 1, 1], ...start })],
    });
    model.compile({ optimizer: tf.train.sgd(1e-3), loss: "meanSquaredError" });
    return model;
  }
  const steps = Array(3).fill({ xs: tf.ones([1, 1, 1]), ys: tf.zeros([1, 1]) });
  const weightsOf = (model) => model.getWeights().map((weight) => weight.dataSync()[0]);

  test("carries its state through a prediction, and has the earlier one after that and after a trace", async () => {
    const model = counter();
    trace(model, [steps[0].xs]);
    const predict = async () => (await makeTrainer().predict(model, steps)).map((output) => output.dataSync()[0]);
    expect([await predict(), await predict()]).toEqual(Array(2).fill([1, 2, 3]));
  });

  test("trains the same with validation as without, across a resume, and in constant memory", async () => {
    const [plain, validated, resumed] = [counter(), counter(), counter()];
    const trainer = makeTrainer({ maxEpochs: 2 });
    const counts = watch(trainer, "trainBatchEnd", () => tf.memory().numTensors);
    await trainer.fit(plain, steps);
    await makeTrainer({ maxEpochs: 2 }).fit(validated, { train: steps, val: steps });
    const saving = { defaultRootDir: temporaryFolder(), enableCheckpointing: true };
    await makeTrainer(saving).fit(counter(), steps);
    await makeTrainer({ ...saving, maxEpochs: 2 }).fit(resumed, { train: steps, ckptPath: "last" });
    expect([weightsOf(validated), weightsOf(resumed)]).toEqual([weightsOf(plain), weightsOf(plain)]);
    expect(counts.at(-1)).toBe(counts[1]);
  });
});
