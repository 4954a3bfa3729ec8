// Trains every subject under every strategy in one pair of processes, and saves each result as a pretrained folder.
import { join } from "node:path";
import * as tf from "@tensorflow/tfjs";
import { addLora, Float8WeightOnlyConfig, quantize, shardModule } from "trencadis";
import { allSubjects, LORA, ON_RANKS } from "./compose-subjects.js";

/** The logits of a quantized model with adapters: whole, split first, and split last. */
function inBothOrders({ build, logits }, group) {
  const lower = (model) => quantize(model, new Float8WeightOnlyConfig());
  const adapt = (model) => {
    for (const [name, each] of addLora(model, LORA).namedParameters()) {
      if (/lora_[AB]$/.test(name)) tf.tidy(() => each.assign(tf.fill(each.shape, 0.01)));
    }
    return model;
  };
  const split = (model) => shardModule(model, group);
  return [adapt(lower(build())), adapt(split(lower(build()))), split(lower(adapt(build())))].map(logits);
}

export default async function trainAll(group, { folder }) {
  const results = {};
  for (const subject of allSubjects()) {
    const own = (results[subject.name] = subject.splits ? { orders: inBothOrders(subject, group) } : {});
    for (const [name, { strategy, model: options }] of Object.entries(ON_RANKS)) {
      const model = subject.buildWithoutDropout(options);
      if (strategy === "tensor_parallel" && !subject.splits) continue;
      const { trainer } = await subject.fit(model, { devices: 2, strategy });
      if (strategy === "tensor_parallel" || group.rank === 0) model.savePretrained(join(folder, subject.name, name));
      own[name] = subject.logits(model);
      trainer.dispose();
      model.dispose();
    }
  }
  return results;
}
