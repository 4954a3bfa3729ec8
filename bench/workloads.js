// The workloads on Trencadis. Each gives `run`, and how many units of work one run holds.
import * as tf from "@tensorflow/tfjs";
import { CausalLM, optim } from "trencadis";
import { imageFineTuning, languageFineTuning, textFineTuning, tokenBatches } from "./fine-tuning.js";
import { llamaGeneration } from "./generation.js";
import { BATCHES, WORKLOADS } from "./inputs.js";
import { STOCK_WORKLOADS, stockModel, throughFit } from "./stock-models.js";
import { throughTrainer } from "./through-trainer.js";
import { vitTraining } from "./vit.js";

function llamaTraining(name, { precision }) {
  const { batch, tokens, config } = WORKLOADS[name];
  const batches = tokenBatches(batch, tokens, config.vocab_size);
  const optimizer = (parameters) => new optim.AdamW(parameters);
  return throughTrainer(new CausalLM({ config }), batches, { precision, optimizer });
}

function stockTraining(name, { precision, through }) {
  if (through === "fit") return throughFit(tf, name);
  const { model, batches } = stockModel(tf, name);
  return throughTrainer(model, batches, { precision, units: BATCHES });
}

const BUILDERS = {
  "llama-train": llamaTraining,
  "llama-decode": llamaGeneration,
  "llama-prefill": llamaGeneration,
  "vit-train": (_, options) => vitTraining(options),
  ...Object.fromEntries(STOCK_WORKLOADS.map((name) => [name, stockTraining])),
  "minilm-finetune": textFineTuning,
  "distilbert-finetune": textFineTuning,
  "gpt2-finetune": languageFineTuning,
  "vit-finetune": imageFineTuning,
  "resnet50-finetune": imageFineTuning,
};

export const buildWorkload = (name, options) => BUILDERS[name](name, options);
