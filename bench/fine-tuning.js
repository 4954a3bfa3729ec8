// One AdamW step of a pretrained model in the Trainer. Every weight trains, with the dropout of the model's config.
import * as tf from "@tensorflow/tfjs";
import * as trencadis from "trencadis";
import { eachBatch, integers, uniform, WORKLOADS } from "./inputs.js";
import { throughTrainer } from "./through-trainer.js";

const classNames = (count) => Array.from({ length: count }, (_, i) => `class ${i}`);

function fineTune(model, batches, { precision }) {
  const optimizer = (parameters) => new trencadis.optim.AdamW(parameters, { lr: 1e-5 });
  return throughTrainer(model, batches, { precision, optimizer });
}

export function textFineTuning(name, options) {
  const { model: pretrained, lengths } = WORKLOADS[name];
  const longest = Math.max(...lengths);
  const attentionMask = tf.less(tf.range(0, longest), tf.tensor(lengths, [lengths.length, 1])).toInt();
  const batches = eachBatch((seed) => ({
    xs: {
      inputIds: tf.mul(tf.add(integers(tf, attentionMask.shape, 19000, seed), tf.scalar(1000, "int32")), attentionMask),
      attentionMask,
    },
    ys: integers(tf, [lengths.length], 2, seed),
  }));
  return fineTune(new trencadis.TextClassifier({ pretrained, classes: classNames(2) }), batches, options);
}

export function languageFineTuning(name, options) {
  const { model: pretrained, batch, tokens } = WORKLOADS[name];
  return fineTune(new trencadis.CausalLM({ pretrained }), tokenBatches(batch, tokens, 50000), options);
}

export function imageFineTuning(name, options) {
  const { model: pretrained, batch } = WORKLOADS[name];
  const batches = eachBatch((seed) => ({
    xs: uniform(tf, [batch, 224, 224, 3], seed),
    ys: integers(tf, [batch], 10, seed),
  }));
  return fineTune(new trencadis.ImageClassifier({ pretrained, classes: classNames(10) }), batches, options);
}

/** As in transformers, each token's label is the next one, and the last has none. */
export function tokenBatches(batch, tokens, vocabulary) {
  return eachBatch((seed) => {
    const xs = integers(tf, [batch, tokens], vocabulary, seed);
    return { xs, ys: tf.concat([tf.slice(xs, [0, 1]), tf.fill([batch, 1], -100, "int32")], 1) };
  });
}
