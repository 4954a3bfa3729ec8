import { join } from "node:path";
import * as tf from "@tensorflow/tfjs";
import { DataModule, loadSafetensors, nn, optim, TrainingModule, VisionTransformer } from "trencadis";
import { describe, expect, test } from "vitest";
import { captureNotices, makeTrainer, ones, Probe, probeWith, temporaryFolder, watch } from "./helpers.js";

const notices = captureNotices();

async function saved(model, data, { weightsOnly, ...options } = {}) {
  const trainer = makeTrainer(options);
  await trainer.fit(model, data);
  return trainer.saveCheckpoint(join(temporaryFolder(), "fit.safetensors"), { weightsOnly });
}

class Stack extends TrainingModule {
  constructor(...stages) {
    super();
    this.stack = new nn.Sequential([new nn.Linear(2, 2), ...stages]);
  }

  trainingStep = ({ xs }) => this.stack.forward(xs).square().mean();
  validationStep = this.trainingStep;
  configureOptimizers = () => new optim.AdamW(this.parameters(), { lr: 0.05 });
}
const images = [{ xs: tf.range(0, 32).reshape([1, 4, 4, 2]).div(32), ys: tf.tensor1d([1], "int32") }];

describe("a setting that changes results", () => {
  const transformer = (numHeads) =>
    new VisionTransformer({ inputShape: [4, 4, 2], patchSize: 2, hiddenSize: 4, mlpSize: 4, numLayers: 1, numHeads });

  test.each([
    [/eps was 0.1 and is now 0.2/, (eps) => new Stack(new nn.LayerNorm(2, { eps })), 0.1, 0.2],
    [/eps was/, (eps) => new Stack(new nn.RMSNorm(2, { eps })), 0.1, 0.2],
    [/eps was/, (eps) => new Stack(new nn.BatchNorm2d(2, { eps })), 0.1, 0.2],
    [/activation was "relu" and is now "gelu"/, (type) => new Stack(new type()), nn.ReLU, nn.GELU],
    [/approximate/, (approximate) => new Stack(new nn.GELU({ approximate })), "none", "tanh"],
    [/stride was \[1,1\] and is now \[2,2\]/, (stride) => new Stack(new nn.Conv2d(2, 2, 1, { stride })), 1, 2],
    [/pooling/, (type) => new Stack(new type(2)), nn.MaxPool2d, nn.AvgPool2d],
    [/activation was "relu"/, (activation) => new Stack(tf.layers.dense({ units: 2, activation })), "relu", "tanh"],
    [/epsilon was/, (epsilon) => new Stack(tf.layers.layerNormalization({ epsilon })), 0.1, 0.2],
    [/numHeads was 2 and is now 4/, transformer, 2, 4],
  ])("is refused by name, also with weights alone: %s", async (message, make, before, after) => {
    const ckptPath = await saved(make(before), images, { weightsOnly: true });
    await makeTrainer().validate(make(before), { val: images, ckptPath });
    await expect(makeTrainer().validate(make(after), { val: images, ckptPath })).rejects.toThrow(message);
    expect(Object.keys(loadSafetensors(ckptPath).tensors).filter((name) => name.startsWith("trainer/"))).toEqual([]);
  });

  test("inside a stock wrapper is refused, and other names and initializers are not", async () => {
    const make = (activation, kernelInitializer) => {
      const layer = tf.layers.simpleRNN({ units: 1, activation, kernelInitializer });
      const model = tf.sequential({ layers: [tf.layers.bidirectional({ layer, inputShape: [2, 1] })] });
      model.compile({ optimizer: "sgd", loss: "meanSquaredError" });
      return model;
    };
    const val = [{ xs: tf.ones([1, 2, 1]), ys: tf.ones([1, 2]) }];
    const ckptPath = await saved(make("tanh", "ones"), val);
    await makeTrainer().validate(make("tanh", "zeros"), { val, ckptPath });
    await expect(makeTrainer().validate(make("relu"), { val, ckptPath })).rejects.toThrow(/activation was "tanh"/);
  });
});

test("a setting that only shapes training may change, and a resumed fit names it", async () => {
  const ckptPath = await saved(new Stack(new nn.Dropout(0.1)), images);
  await makeTrainer({ maxEpochs: 2 }).fit(new Stack(new nn.Dropout(0.1)), { train: images, ckptPath });
  expect(notices()).not.toMatch(/other settings/);
  const optimizer = (parameters) => new optim.AdamW(parameters, { lr: 0.05, betas: [0.8, 0.999] });
  const trainer = makeTrainer({ maxEpochs: 2, gradientClipVal: 1 });
  await trainer.fit(new Stack(new nn.Dropout(0.2)), { train: images, ckptPath, optimizer });
  expect(notices()).toMatch(/gradientClipVal was not set and is now 1, optimizer.betas was \[0.9,0.999\].*p was 0.1/);
});

describe("what was learned from the training data", () => {
  class Centred extends DataModule {
    constructor(value, unit = "m") {
      super();
      Object.assign(this, { value, unit });
    }

    setup() {
      this.mean ??= this.value;
    }

    savedSettings() {
      return { unit: this.unit };
    }

    fittedState() {
      return { mean: this.mean };
    }

    loadFittedState({ mean }) {
      this.mean = mean;
    }

    trainDataloader = () => [{ xs: tf.tensor1d([this.value - this.mean]) }];
    valDataloader = this.trainDataloader;
  }

  test.each([false, true])("comes back before setup, with weightsOnly %s", async (weightsOnly) => {
    const ckptPath = await saved(new Probe(), new Centred(3), { weightsOnly });
    class Subclass extends Centred {}
    expect((await makeTrainer().validate(new Probe(), new Subclass(10), { ckptPath })).val_loss).toBe(7);
    const inFeet = makeTrainer().validate(new Probe(), new Centred(3, "ft"), { ckptPath });
    await expect(inFeet).rejects.toThrow(/unit was "m" and is now "ft"/);
  });

  test("stays with the model in memory, until a new fit", async () => {
    const module = new Probe();
    await makeTrainer().fit(module, new Centred(3));
    expect((await makeTrainer().validate(module, new Centred(10))).val_loss).toBe(7);
    await makeTrainer().fit(module, new Centred(9));
    expect((await makeTrainer().validate(module, new Centred(10))).val_loss).toBe(1);
  });

  test("lets a module build itself, from the data or from the checkpoint", async () => {
    const sized = () =>
      probeWith({
        setup(stage, { datamodule }) {
          this.size ??= datamodule.mean;
          this.layer = new nn.Linear(this.size, 1);
        },
        fittedState() {
          return { size: this.size };
        },
        loadFittedState({ size }) {
          this.size = size;
        },
      });
    const [ckptPath, module] = [await saved(sized(), new Centred(3)), sized()];
    await makeTrainer().validate(module, { val: ones(1), ckptPath });
    expect(module.layer.inFeatures).toBe(3);
  });
});

describe("which parts train", () => {
  async function fit(maxEpochs, { ckptPath, atStart = (module) => module.freeze("*weight") } = {}) {
    const [module, trainer] = [new Stack(new nn.BatchNorm2d(2)), makeTrainer({ maxEpochs })];
    for (const each of module.parameters()) each.assign(tf.range(1, each.size + 1).reshape(each.shape));
    trainer.on("fitStart", () => atStart(module));
    trainer.on("trainEpochStart", ({ epoch }) => epoch === 1 && module.unfreeze().stack.eval());
    await trainer.fit(module, { train: images, val: images, ckptPath });
    const weights = Object.values(module.stateDict()).map((each) => each.arraySync());
    return { weights, ckptPath: trainer.saveCheckpoint(join(temporaryFolder(), "fit.safetensors")) };
  }

  test("is as a hook left it, over two resumes", async () => {
    expect((await fit(4, await fit(3, await fit(2)))).weights).toEqual((await fit(4)).weights);
    expect(notices()).not.toMatch(/Unlike/);
  });

  test("may be set up differently, and the fit says so", async () => {
    await fit(2, { ...(await fit(1)), atStart: (module) => module.freeze("*bias") });
    expect(notices()).toMatch(/these are frozen: .*bias[^]*these are trainable: .*weight/);
  });
});

describe("a schedule that spans the run", () => {
  async function rates({ ckptPath, stopAfter, batches = 8, ...options }) {
    const trainer = makeTrainer({ maxEpochs: 4, ...options });
    const seen = watch(trainer, "beforeOptimizerStep", ({ optimizer }) => optimizer.paramGroups[0].lr);
    trainer.on("trainEpochEnd", ({ epoch }) => (trainer.shouldStop = epoch + 1 === stopAfter));
    await trainer.fit(new Probe(), { train: ones(batches), ckptPath, scheduler: (o) => new optim.WarmupLinearLR(o) });
    expect(stopAfter || trainer.globalStep === trainer.estimatedSteps).toBeTruthy();
    return { seen, ckptPath: trainer.saveCheckpoint(join(temporaryFolder(), "fit.safetensors")) };
  }

  test.each([{ accumulateGradBatches: 2 }, { batches: 4 }, { batches: 16 }])(
    "goes on from its share of the run with %j",
    async (change) => {
      const { ckptPath } = await rates({ stopAfter: 2 });
      const [whole, third] = [await rates(change), await rates({ ...change, ckptPath, stopAfter: 3 })];
      const fourth = await rates({ ...change, ckptPath: third.ckptPath });
      expect([...third.seen, ...fourth.seen]).toEqual(whole.seen.slice(whole.seen.length / 2));
    },
  );
});
