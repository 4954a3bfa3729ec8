import * as tf from "@tensorflow/tfjs";
import { fused, Llama, memoryStats, MLPClassifier, optim, PrecisionPlugin, shardModule } from "trencadis";
import { storageOf, VisionTransformer, wholeStateDict } from "trencadis";
import { nextTokenLoss } from "../../dist/src/models/decoder.js";
import { compareSplit, counting, error, ids, seeded, wholeGradients, worstError } from "./compare.js";
import { CONFIG } from "./config.js";
import { CUSTOM_PLAN, CustomModel } from "./custom-model.js";

const xs = tf.tensor2d([36, 0, 20, 9, 20, 18, 19, 27, 1, 30], [2, 5], "int32");
const ys = tf.tensor2d([0, 20, -100, 36, 12, 19, 18, 28, -100, 10], [2, 5], "int32");
const loss = (model) => nextTokenLoss(model, xs, ys);
const llama = (changes) => () => new Llama({ ...CONFIG, ...changes });
const BIASED = { attention_bias: true, mlp_bias: true };
const TIED = { tie_word_embeddings: true, pad_token_id: 20 };

function exactCases(group) {
  const features = tf.randomNormal([2, 5, 12], 0, 1, "float32", 3);
  const labels = ids([2, 5], 11, 4);
  const recompute = (patterns) => ({ prepare: (model) => void model.checkpointActivations(patterns) });
  const classifier = (hiddenSizes) =>
    compareSplit(
      () => new MLPClassifier({ inputSize: 60, hiddenSizes, numClasses: 11 }),
      (model) => fused.crossEntropy(model.forward(features), ids([2], 11, 5)),
      group,
    );
  const gathered = (model) => fused.crossEntropy(model.forward(xs), ys);
  return {
    biases: compareSplit(llama(BIASED), loss, group, { options: { grain: 8 } }),
    "tied embeddings with a padding token": compareSplit(llama(TIED), loss, group),
    "a loss from gathered logits": compareSplit(llama(TIED), gathered, group),
    "a scaled loss from large logits": compareSplit(llama({}), largeLoss, group),
    "frozen layers": compareSplit(() => llama({})().freeze("*.k_proj"), loss, group),
    "recomputed blocks": compareSplit(llama({}), loss, group, recompute("model.layers.*")),
    "a recomputed projection": compareSplit(llama({}), loss, group, recompute("*.k_proj")),
    "DeepSpeed's placement": compareSplit(llama({}), loss, group, { options: { policy: "deepspeed", grain: 4 } }),
    "a plan by name with fused projections": compareSplit(
      () => new CustomModel(),
      (model) => fused.crossEntropy(model.forward(features), labels),
      group,
      { options: { plan: CUSTOM_PLAN } },
    ),
    "a vision transformer": compareSplit(
      () => new VisionTransformer({ inputShape: [6, 10, 1], patchSize: 2, hiddenSize: 10, numHeads: 5, numLayers: 1 }),
      (model) => fused.crossEntropy(model.forward(tf.reshape(features, [2, 6, 10, 1])), ids([2], 10, 5)),
      group,
    ),
    "a classifier with an odd number of layers": classifier([9, 7]),
    "a classifier with an even number of layers": classifier([9, 7, 13]),
  };
}

function largeLoss({ model, lm_head: head }) {
  const hidden = tf.mul(model.forward(xs), 60);
  return tf.mul(head.crossEntropy?.(hidden, ys) ?? fused.crossEntropy(head.forward(hidden), ys), 3);
}

/** Rounding differs once sums are split, so each is measured by its distance from float32. */
function lowPrecision(group, precision) {
  const exact = wholeGradients(seeded(llama(BIASED)), loss);
  const [whole, split] = [seeded(llama(BIASED)), shardModule(seeded(llama(BIASED)), group)].map((model) => {
    const plugin = new PrecisionPlugin({ precision });
    if (precision === "fp8") plugin.convertModules(model);
    model.checkpointActivations("model.layers.1");
    plugin.shouldStep(Object.values(wholeGradients(model, loss, plugin)));
    const found = wholeGradients(model, loss, plugin);
    const flat = (tensors) => tf.concat(Object.keys(exact).map((name) => tf.reshape(tensors[name], [-1])));
    const noise = tf.norm(tf.sub(flat(found), flat(exact))).div(tf.norm(flat(exact)));
    const storage = plugin.forward(() => storageOf(model.model.layers[0].mlp.forward(tf.ones([1, 2, 24]))));
    return { noise: noise.dataSync()[0], converted: plugin.conversion?.converted, storage };
  });
  return { whole, split };
}

function traffic(group) {
  const calls = [];
  const model = shardModule(seeded(llama({})), counting(group, calls));
  let forward;
  const step = () =>
    tf.variableGrads(() => tf.tidy(() => [loss(model), (forward = calls.splice(0))][0]), model.parameters());
  tf.tidy(() => void step());
  const backward = calls.splice(0);
  const before = tf.memory().numTensors;
  tf.tidy(() => void step());
  return { forward, backward, leaked: tf.memory().numTensors - before };
}

function heldShare(group) {
  const [whole, split] = [(model) => model, (model) => shardModule(model, group)].map((change) => {
    const before = memoryStats().InUse;
    const model = change(llama({ hidden_size: 128, head_dim: 16, intermediate_size: 343, vocab_size: 257 })());
    const optimizer = new optim.AdamW(model.parameters());
    optimizer.minimize(() => loss(model)).dispose();
    return memoryStats().InUse - before;
  });
  return split / whole;
}

async function pretrained(group, folder) {
  const whole = await Llama.fromPretrained(folder);
  const split = await Llama.fromPretrained(folder, { tensorParallel: { group } });
  return {
    weights: worstError(wholeStateDict(split), whole.stateDict()),
    gradients: Math.max(
      error(split.forward(xs), whole.forward(xs)),
      worstError(wholeGradients(split, loss), wholeGradients(whole, loss)),
    ),
  };
}

export default async function run(world, { folder }) {
  const results = {};
  for (const ranks of [2, 3, 4]) {
    const group = world.split(Number(world.rank < ranks));
    if (world.rank >= ranks) continue;
    results[ranks] = { ...exactCases(group), "a folder read in slices": await pretrained(group, folder) };
    if (ranks !== 2) continue;
    Object.assign(results, { bf16: lowPrecision(group, "bf16-mixed"), fp8: lowPrecision(group, "fp8") });
    Object.assign(results, { traffic: traffic(group), heldShare: heldShare(group) });
  }
  return results;
}
