// The workloads on Trencadis. Each gives `run`, and how many units of work one run holds.
import * as tf from "@tensorflow/tfjs";
import { CausalLM, optim, PrecisionPlugin, Trainer } from "trencadis";
import { llamaGeneration } from "./generation.js";
import { stockWorkload, WORKLOADS } from "./stock-models.js";
import { vitTraining } from "./vit.js";

export function llamaTraining({ precision = "32-true", recipe, tokens = WORKLOADS["llama-train"].tokens } = {}) {
  const { batch, config } = WORKLOADS["llama-train"];
  const model = new CausalLM({ config: { ...config, max_position_embeddings: tokens } });
  const plugin = new PrecisionPlugin({ precision, recipe });
  if (precision === "fp8") plugin.convertModules(model);
  const [xs, ys] = [1, 2].map((seed) => tf.randomUniform([batch, tokens], 0, config.vocab_size, "int32", seed));
  const optimizer = new optim.AdamW(model.parameters());
  const parameters = model.parameters();
  const loss = () => tf.tidy(() => model.trainingStep({ xs, ys }));
  model.log = () => {};
  const run = () =>
    tf.tidy(() => {
      const { value, grads } = plugin.gradients(loss, parameters);
      if (plugin.shouldStep(grads)) optimizer.step(new Map(parameters.map((parameter, i) => [parameter, grads[i]])));
      value.dataSync();
    });
  return { run, plugin, loss, parameters };
}

function stockTraining(name, { precision = "32-true", through = "fit" }) {
  const workload = stockWorkload(tf, name);
  if (through === "fit") return workload;
  // One batch again and again, as in the PyTorch peer. The time includes setting up each fit.
  const { model, xs, ys } = workload;
  const { batch, trainerSteps: units } = WORKLOADS[name];
  const train = Array(units).fill({ xs: xs.slice(0, batch), ys: ys.slice(0, batch) });
  const options = { precision, maxEpochs: 1, logger: false, enableCheckpointing: false, enableProgressBar: false };
  return { units, run: async () => void (await new Trainer(options).fit(model, { train })) };
}

export const BUILDERS = {
  "llama-train": llamaTraining,
  "llama-decode": (options) => llamaGeneration("llama-decode", options),
  "llama-prefill": (options) => llamaGeneration("llama-prefill", options),
  "vit-train": vitTraining,
  "mlp-train": (options) => stockTraining("mlp-train", options),
  "cnn-train": (options) => stockTraining("cnn-train", options),
};
