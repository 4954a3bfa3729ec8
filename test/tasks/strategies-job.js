import { join } from "node:path";
import * as trencadis from "trencadis";

const VIT = { model_type: "vit", hidden_size: 8, intermediate_size: 8, num_hidden_layers: 1, num_attention_heads: 2 };

/** Trains each task for two epochs, and gives its last scores. `t` is the package. */
export async function trainTasks(t, { folder, bert }, name, options) {
  const split = { valShare: 0.3, batchSize: 4 };
  const tasks = {
    table: () => [
      new t.MLPClassifier({ hiddenSizes: [8], classWeight: [1, 3] }),
      new t.CSVData({
        path: join(folder, "reviews.json"),
        label: "mood",
        features: ["thing", "price"],
        standardize: true,
        ...split,
      }),
    ],
    text: () => [
      new t.TextClassifier({ pretrained: bert, config: { hidden_dropout_prob: 0, attention_probs_dropout_prob: 0 } }),
      new t.LabeledTextData({ path: join(folder, "reviews.json"), text: "body", label: "thing", ...split }),
    ],
    images: () => [
      new t.ImageClassifier({ config: { ...VIT, image_size: 8, patch_size: 4 }, unfreezeAtEpoch: 1 }),
      new t.ImageFolderData({ path: join(folder, "photos"), ...split }),
    ],
  };
  const results = {};
  for (const [task, make] of Object.entries(tasks)) {
    t.seedEverything(1);
    const quiet = { logger: false, enableCheckpointing: false, enableProgressBar: false, numSanityValSteps: 0 };
    const trainer = new t.Trainer({ ...quiet, maxEpochs: 2, ...options() });
    const [model, datamodule] = make();
    await trainer.fit(model, { datamodule, optimizer: (all) => new t.optim.SGD(all, { lr: 0.1 }) });
    trainer.saveCheckpoint(join(folder, `${name}-${task}.safetensors`));
    const { val_loss, val_acc, val_f1 } = trainer.callbackMetrics;
    results[task] = [val_loss, val_acc, val_f1];
  }
  return results;
}

export default async function job(_world, input) {
  const zero = (stage) => () =>
    new trencadis.DeepSpeedStrategy({ config: { zero_optimization: { stage }, gradient_clipping: 0 } });
  const strategies = {
    ddp: () => "ddp",
    zero1: zero(1),
    zero3: zero(3),
    tensor: () => new trencadis.TensorParallelStrategy({ grain: 1 }),
  };
  const results = {};
  for (const [name, strategy] of Object.entries(strategies)) {
    results[name] = await trainTasks(trencadis, input, name, () => ({ devices: 2, strategy: strategy() }));
  }
  return results;
}
