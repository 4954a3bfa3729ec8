import * as tf from "@tensorflow/tfjs";
import * as trencadis from "trencadis";

/** The losses of a tiny vision transformer, and what was fused. Every replica sees the same batch. */
async function train(options) {
  trencadis.seedEverything(5);
  const sizes = { inputShape: [4, 4, 1], patchSize: 2, hiddenSize: 8, numHeads: 2, mlpSize: 16, numLayers: 1 };
  const model = new trencadis.VisionTransformer(sizes);
  const batch = { xs: tf.randomNormal([3, 4, 4, 1], 0, 1, "float32", 1), ys: tf.tensor1d([1, 2, 3], "int32") };
  const quiet = { logger: false, enableCheckpointing: false, enableProgressBar: false };
  const trainer = new trencadis.Trainer({ maxSteps: 4, ...quiet, ...options });
  const losses = [];
  trainer.on("trainBatchEnd", () => losses.push(trainer.callbackMetrics.train_loss));
  await trainer.fit(model, { train: Array(8).fill(batch) });
  return { losses, ...(options.compile && trencadis.explain(model)) };
}

export default async function job({ size: devices }) {
  const run = (strategy) => train({ devices, strategy, compile: { fullgraph: true } });
  return {
    whole: await train({ devices, strategy: "ddp" }),
    tensor: await run(new trencadis.TensorParallelStrategy({ grain: 1 })),
    paged: await run(new trencadis.DeepSpeedStrategy({ config: { zero_optimization: { stage: 3 } } })),
  };
}
