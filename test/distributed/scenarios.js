// Each scenario trains through the public API, and gives numbers that must not depend on how it was spread over ranks.
// `layout` has the Trainer's devices and strategy, and `replicas`: how many batches one turn takes.
import { createHash } from "node:crypto";
import { join } from "node:path";
import * as tf from "@tensorflow/tfjs";

const QUIET = { logger: false, enableCheckpointing: false, enableProgressBar: false, numSanityValSteps: 0 };
/** Five groups of heads and 37 tokens divide evenly among none of 2, 3 and 4 ranks. */
const LLAMA = {
  vocab_size: 37,
  hidden_size: 40,
  intermediate_size: 50,
  num_hidden_layers: 1,
  num_attention_heads: 10,
  num_key_value_heads: 5,
  max_position_embeddings: 8,
  tie_word_embeddings: true,
};

export const valuesOf = (tensors) => Object.values(tensors).flatMap((tensor) => [...tensor.dataSync()]);

function sentences(count) {
  const token = () => Math.floor(Math.random() * LLAMA.vocab_size);
  return Array.from({ length: count }, () => {
    const ids = Array.from({ length: 7 }, token);
    // Masked labels give the ranks' batches different weights.
    const labels = ids.slice(1).map((id, i) => (i > 0 && Math.random() < 0.3 ? -100 : id));
    return { xs: Int32Array.from(ids.slice(0, -1)), ys: Int32Array.from(labels) };
  });
}

function makeTrainer({ Trainer }, { devices, strategy }, options) {
  const trainer = new Trainer({ ...QUIET, devices, strategy: strategy?.(), ...options });
  const losses = [];
  trainer.on("trainBatchEnd", ({ stepped }) => stepped && losses.push(trainer.callbackMetrics.train_loss));
  return { trainer, losses };
}

async function fitLlama(trencadis, layout, options, { batchSize, samples = 17, ckptPath, prepare }) {
  trencadis.seedEverything(3);
  const model = new trencadis.CausalLM({ config: LLAMA });
  const train = new trencadis.DataLoader(sentences(samples), { batchSize, shuffle: true });
  const val = new trencadis.DataLoader(sentences(5), { batchSize });
  const { trainer, losses } = makeTrainer(trencadis, layout, { maxEpochs: 2, gradientClipVal: 0.5, ...options });
  prepare?.(trainer);
  const optimizer = (parameters) => new trencadis.optim.AdamW(parameters, { lr: 0.01, eps: 1e-5, weightDecay: 0.1 });
  await trainer.fit(model, { train, val, optimizer, ckptPath });
  const weights = valuesOf(trainer.strategy.fullModuleState(model));
  trainer.dispose();
  return { losses, valLoss: [trainer.callbackMetrics.val_loss], weights };
}

/** With clipping, accumulation, validation, and a last turn in which some ranks have no batch. */
export const llama = (trencadis, layout, batchSize = 2, options = {}) =>
  fitLlama(trencadis, layout, { accumulateGradBatches: 2, ...options }, { batchSize });

/** Every step takes 12 samples. The checkpoint falls inside a step: after 4 of them on 2 ranks, or 6 on 3 or 1. */
export function llamaInTwoParts(trencadis, layout, folder, { saveAs, resumeFrom }) {
  const { replicas } = layout;
  const savedAt = { 1: 9, 2: 4, 3: 3 }[replicas];
  const prepare = (trainer) =>
    trainer.on("trainBatchEnd", ({ batchIndex }) => {
      if (saveAs && trainer.currentEpoch === 0 && batchIndex + 1 === savedAt)
        trainer.saveCheckpoint(join(folder, saveAs));
    });
  const ckptPath = resumeFrom && join(folder, resumeFrom);
  const run = { batchSize: 2, samples: 36, ckptPath, prepare };
  return fitLlama(trencadis, layout, { accumulateGradBatches: 6 / replicas, maxEpochs: 1 }, run);
}

/** A compiled model with its own stock optimizer, which a second fit goes on with. Its last bias is one number. */
export async function stockModel(trencadis, layout, batchSize = 2) {
  trencadis.seedEverything(5);
  const layers = [tf.layers.dense({ units: 5, activation: "tanh", inputShape: [3] }), tf.layers.dense({ units: 1 })];
  const model = tf.sequential({ layers });
  model.compile({ optimizer: tf.train.adam(0.02), loss: "meanSquaredError" });
  const samples = Array.from({ length: 11 }, (_, i) => ({ xs: [i / 9, Math.sin(i), 1], ys: [Math.cos(i)] }));
  const data = new trencadis.DataLoader(samples, { batchSize });
  const { trainer, losses } = makeTrainer(trencadis, layout, { maxEpochs: 1 });
  await trainer.fit(model, data);
  await trainer.fit(model, data);
  return { losses, weights: valuesOf(model.getWeights()), predictions: valuesOf(await trainer.predict(model, data)) };
}

/** Batches take different branches, one is skipped, and they come from a stream of unknown length. */
export async function branching(trencadis, layout, accumulateGradBatches = 1) {
  trencadis.seedEverything(6);
  const { nn, optim, TrainingModule } = trencadis;
  const model = Object.assign(new TrainingModule(), {
    branches: [new nn.Linear(2, 3), new nn.Linear(2, 3), new nn.Linear(2, 3)],
    trainingStep({ xs, number }) {
      if (number === 1) return null;
      return tf.mean(tf.square(tf.dropout(model.branches[number % 2].forward(xs), 0.3)));
    },
    configureOptimizers: () => new optim.SGD(model.parameters(), { lr: 0.1, momentum: 0.9, weightDecay: 0.1 }),
  });
  function* train() {
    for (let number = 0; number < 5; number++) yield { xs: tf.fill([1 + number, 2], number - 1.5), number };
  }
  const { trainer } = makeTrainer(trencadis, layout, { maxEpochs: 2, accumulateGradBatches });
  const peeked = [];
  trainer.on("trainEpochEnd", () => trainer.isGlobalZero && peeked.push(...model.branches[0].weight.dataSync()));
  await trainer.fit(model, { train });
  const [seenByFirstRank] = trainer.strategy.allGather("peeking", peeked);
  return { steps: [trainer.globalStep], weights: valuesOf(model.stateDict()), seenByFirstRank };
}

/** The same fit twice: with gradients sent during the backward pass, and after it, as a strategy's own reduction is. */
export async function earlyAndLate(trencadis, devices, precision) {
  const { nn, optim, DDPStrategy, TrainingModule } = trencadis;
  class Late extends DDPStrategy {
    reduceGradients(window) {
      return super.reduceGradients(window);
    }
  }
  const fit = async (strategy) => {
    trencadis.seedEverything(8);
    const events = [];
    const marked = tf.customGrad((x) => ({ value: x.clone(), gradFunc: (dy) => (events.push("backward"), dy) }));
    const model = Object.assign(new TrainingModule(), {
      // Several messages long, used twice, sharing one gradient tensor, and unused.
      first: new nn.Linear(2, 700),
      twice: new nn.Linear(700, 700),
      twins: [0, 1].map(() => tf.variable(tf.ones([700]))),
      unused: new nn.Linear(1, 1),
      trainingStep({ xs }) {
        const y = model.twice.forward(model.twice.forward(marked(model.first.forward(xs))));
        return tf.mean(tf.square(tf.mul(y, tf.add(...model.twins))));
      },
      configureOptimizers: () => new optim.SGD(model.parameters(), { lr: 0.1, weightDecay: 0.1 }),
    });
    const { trainer } = makeTrainer(trencadis, { devices, strategy: () => strategy }, { maxEpochs: 1, precision });
    trainer.on("trainBatchStart", ({ batchIndex }) => {
      const group = strategy.dataGroup;
      const { startAverage } = Object.getPrototypeOf(group);
      group.startAverage = (tensor) => (batchIndex === 0 && events.push("sent"), startAverage.call(group, tensor));
    });
    // Batches differ in weight, and the last turn has one only.
    const train = Array.from({ length: 2 * devices + 1 }, (_, i) => ({ xs: tf.fill([1 + i, 2], Math.sin(i)) }));
    await trainer.fit(model, train);
    const bytes = Float32Array.from(valuesOf(model.stateDict()));
    return { events, weights: createHash("sha256").update(bytes).digest("hex") };
  };
  return { early: await fit(new DDPStrategy()), late: await fit(new Late()) };
}

/** The amax histories, after steps too small to move the weights. */
export async function fp8Scales(trencadis, layout, batchSize = 16, recipeOptions = {}) {
  trencadis.seedEverything(7);
  const { nn, optim, DelayedScaling, PrecisionPlugin, TrainingModule } = trencadis;
  const model = Object.assign(new TrainingModule(), {
    layer: new nn.Linear(16, 16),
    trainingStep: ({ xs }) => tf.mean(tf.square(model.layer.forward(xs))),
    configureOptimizers: () => new optim.SGD(model.parameters(), { lr: 1e-12 }),
  });
  const samples = Array.from({ length: 80 }, (_, i) => ({ xs: Array.from({ length: 16 }, () => i * Math.random()) }));
  const recipe = new DelayedScaling({ amaxHistoryLen: 4, ...recipeOptions });
  const plugin = new PrecisionPlugin({ precision: "fp8", recipe });
  const { trainer } = makeTrainer(trencadis, layout, { maxEpochs: 1, plugins: [plugin] });
  await trainer.fit(model, new trencadis.DataLoader(samples, { batchSize }));
  const { input, weight } = plugin.stateDict().fp8.layer;
  return { input: [input.scale, input.steps, ...input.history], weight: [weight.scale, ...weight.history] };
}

/** One batch overflows float16, in a gradient that only rank 0's slice holds. */
export async function overflow(trencadis, layout) {
  const model = Object.assign(new trencadis.TrainingModule(), {
    weight: tf.variable(tf.zeros([4, 1])),
    trainingStep: ({ xs }) => tf.sum(tf.matMul(xs, model.weight)),
    configureOptimizers: () => new trencadis.optim.SGD(model.parameters(), { lr: 1 }),
  });
  const train = [1, 1000, 1, 1].map((first) => ({ xs: tf.tensor2d([[first, 1, 1, 1]]) }));
  const plugin = new trencadis.DeepSpeedPrecisionPlugin({ precision: "16-mixed", lossScale: { initScale: 1024 } });
  await makeTrainer(trencadis, layout, { maxEpochs: 1, plugins: [plugin] }).trainer.fit(model, train);
  return { scale: plugin.lossScale, skipped: plugin.skippedSteps, weights: valuesOf([model.weight]) };
}

/** Bytes that a rank holds between steps, and at the peak of a step. */
export async function heldBytes(trencadis, layout) {
  const before = trencadis.memoryStats().InUse;
  const config = { ...LLAMA, hidden_size: 80, intermediate_size: 256, num_hidden_layers: 2 };
  const model = new trencadis.CausalLM({ config });
  const { trainer } = makeTrainer(trencadis, layout, { maxSteps: 2 });
  const bytes = {};
  trainer.on("trainBatchStart", trencadis.resetPeakMemoryStats);
  trainer.on("trainBatchEnd", () => {
    const { InUse, MaxInUse } = trencadis.memoryStats();
    Object.assign(bytes, { held: InUse - before, peak: MaxInUse - before });
  });
  const optimizer = (parameters) => new trencadis.optim.AdamW(parameters);
  await trainer.fit(model, { train: new trencadis.DataLoader(sentences(8), { batchSize: 1 }), optimizer });
  trainer.dispose();
  model.dispose();
  return { ...bytes, leaked: trencadis.memoryStats().InUse - before };
}
