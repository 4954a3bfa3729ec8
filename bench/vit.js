// A training step of the plain-tfjs vision transformer, with and without compile.
import * as tf from "@tensorflow/tfjs";
import { compile, optim, PrecisionPlugin, seedEverything, VisionTransformer } from "trencadis";
import { WORKLOADS } from "./inputs.js";

export function vitTraining({ precision = "32-true", compiled = false, ...sizes } = {}) {
  const { batch, options } = WORKLOADS["vit-train"];
  seedEverything(7);
  const model = new VisionTransformer({ ...options, ...sizes });
  if (compiled) compile(model, { fullgraph: true });
  const xs = tf.randomUniform([batch, ...options.inputShape], 0, 1, "float32", 1);
  const ys = tf.randomUniform([batch], 0, 10, "int32", 2);
  const plugin = new PrecisionPlugin({ precision });
  const parameters = model.parameters();
  const optimizer = new optim.AdamW(parameters, { lr: 3e-4 });
  const step = () =>
    tf.tidy(() => {
      const { value, grads } = plugin.gradients(() => model.trainingStep({ xs, ys }), parameters);
      if (plugin.shouldStep(grads)) optimizer.step(new Map(parameters.map((parameter, i) => [parameter, grads[i]])));
      return value.dataSync()[0];
    });
  return { step, run: () => void step() };
}
