// A tiny model for each head of each registered family, with batches and a way to train it. Ranks use this too.
import { fileURLToPath } from "node:url";
import * as tf from "@tensorflow/tfjs";
import {
  CausalLM,
  families,
  ImageClassifier,
  optim,
  PretrainedTokenizer,
  seedEverything,
  TextClassifier,
  Trainer,
} from "trencadis";

const QUIET = { logger: false, enableCheckpointing: false, enableProgressBar: false, numSanityValSteps: 0 };
const classes = ["a", "b", "c"];
const integers = (shape, from, to, seed) => tf.randomUniform(shape, from, to, "int32", seed);

const tokenizer = new PretrainedTokenizer({ path: fileURLToPath(new URL("../fixtures/tasks/bert", import.meta.url)) });

const TASKS = {
  causalLM: {
    make: (options) => new CausalLM(options),
    batch: (seed) => ({ xs: integers([2, 9], 3, 200, seed), ys: integers([2, 9], 3, 200, seed + 9) }),
  },
  sequenceClassification: {
    make: (options) => new TextClassifier({ classes, tokenizer, ...options }),
    batch(seed) {
      const attentionMask = tf.tensor(
        [9, 6, 3].map((length) => Array.from({ length: 9 }, (_, at) => Number(at < length))),
        undefined,
        "int32",
      );
      return { xs: { inputIds: integers([3, 9], 3, 200, seed), attentionMask }, ys: integers([3], 0, 3, seed) };
    },
  },
  imageClassification: {
    make: (options) => new ImageClassifier({ classes, ...options }),
    batch: (seed) => ({ xs: tf.randomNormal([3, 32, 32, 3], 0, 1, "float32", seed), ys: integers([3], 0, 3, seed) }),
  },
};

function subjectOf({ modelType, tiny, shardRules }, task) {
  const { make, batch } = TASKS[task];
  const config = { model_type: modelType, ...tiny };
  const train = [batch(1), batch(2)];
  const build = (options) => (seedEverything(1), make({ config, ...options }));
  const usual = build();
  const rates = Object.keys(usual.config).filter((key) => /drop/.test(key) && usual.config[key] > 0);
  usual.dispose();
  return {
    name: `${modelType} ${task}`,
    splits: shardRules !== undefined,
    /** The same weights at every call. */
    build,
    /** For runs that cannot draw the same masks. */
    buildWithoutDropout: (options) =>
      build({ config: { ...config, ...Object.fromEntries(rates.map((key) => [key, 0])) }, ...options }),
    load: (pretrained, options) => make({ pretrained, ...options }),
    logits: (model) => tf.tidy(() => [...model.eval().forward(train[0].xs).dataSync()]),
    /** Plain SGD, so that a change of the weights is as exact as the gradients. */
    async fit(model, { ckptPath, optimizer = (parameters) => new optim.SGD(parameters, { lr: 0.02 }), ...options }) {
      const trainer = new Trainer({ ...QUIET, maxSteps: 2, ...options });
      const losses = [];
      trainer.on("trainBatchEnd", ({ loss }) => losses.push(loss));
      await trainer.fit(model, { train, optimizer, ckptPath });
      return { trainer, losses };
    },
  };
}

export const allSubjects = () =>
  families().flatMap((family) => Object.keys(family.heads).map((task) => subjectOf(family, task)));

export const LORA = { rank: 2, alpha: 64 };

/** Trainer options for two ranks, and what the model is built with. */
export const ON_RANKS = {
  ddp: { strategy: "ddp" },
  "ZeRO stage 3": { strategy: "deepspeed_stage_3" },
  "tensor parallelism": { strategy: "tensor_parallel" },
  "tensor parallelism with LoRA": { strategy: "tensor_parallel", model: { lora: LORA } },
};
