/** Registers the built-in families. */
import { bert } from "./bert.js";
import { distilBert } from "./distilbert.js";
import type { Family } from "./family.js";
import { gpt2 } from "./gpt2.js";
import { llama, mistral, qwen2, qwen3 } from "./llama/index.js";
import { registerFamily } from "./registry.js";
import { resNet } from "./resnet.js";
import { roberta, xlmRoberta } from "./roberta.js";
import { vit } from "./vit.js";

// The first is that of a config without a model_type.
for (const family of [llama, mistral, qwen2, qwen3, gpt2, bert, distilBert, roberta, xlmRoberta, vit, resNet]) {
  registerFamily(family as Family<object>);
}

export { Backbone } from "./backbone.js";
export { labelsOf, type ProblemType } from "./config.js";
export { defineHead, type Family, type Head, type ModelConfig, type Task } from "./family.js";
export type { ImageInputs, ModelInputs, TextInputs } from "./inputs.js";
export { families, registerFamily } from "./registry.js";
