// Tiny models of each kind, exported to GGUF and run in llama.cpp, against the same models here.
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import * as tf from "@tensorflow/tfjs";
import { CausalLM, PretrainedTokenizer, seedEverything } from "trencadis";
import { exportGguf } from "../dist/src/export/index.js";
import { withGguf } from "./llama-cpp.js";

const tokenizerOf = (name) =>
  new PretrainedTokenizer({ path: fileURLToPath(new URL(`../test/fixtures/pretrained/${name}`, import.meta.url)) });
const [BYTE_LEVEL, SENTENCE_PIECE] = [tokenizerOf("qwen2"), tokenizerOf("mistral")];
const TEXT = "The whale rose, and the boats gave chase.\n\nIt's 1851:  naïve 鯨 🐋 so they rowed home";
const SIZES = {
  ...{ vocab_size: 320, hidden_size: 64, intermediate_size: 80, num_hidden_layers: 2, initializer_range: 0.15 },
  ...{ num_attention_heads: 4, num_key_value_heads: 2, max_position_embeddings: 256 },
};
const rope = (rope_type, more) => ({
  rope_scaling: { rope_type, factor: 4, original_max_position_embeddings: 64, ...more },
});
const LLAMA_3 = rope("llama3", { low_freq_factor: 1, high_freq_factor: 4 });
const MODELS = {
  llama: {},
  "llama, tied, with biases and wide heads": {
    tie_word_embeddings: true,
    attention_bias: true,
    mlp_bias: true,
    head_dim: 32,
  },
  "llama, llama3 rope": LLAMA_3,
  "llama, linear rope": rope("linear"),
  "llama, yarn": rope("yarn"),
  "llama, tuned yarn": rope("yarn", { beta_fast: 3, attention_factor: 1.4 }),
  mistral: { model_type: "mistral", rope_theta: 1e6 },
  qwen2: { model_type: "qwen2" },
  "qwen2, wide heads": { model_type: "qwen2", head_dim: 32 },
  "qwen2, yarn": { model_type: "qwen2", ...rope("yarn") },
  qwen3: { model_type: "qwen3", head_dim: 32, tie_word_embeddings: true },
};
/** Of the mean difference in log-probability. llama.cpp rounds activations as it does weights, and caches in float16. */
const TOLERANCES = { float32: 0.005, float16: 0.01, bfloat16: 0.05, q8_0: 0.15 };

function build(config) {
  seedEverything(1);
  const tokenizer = config.model_type === "mistral" ? SENTENCE_PIECE : BYTE_LEVEL;
  const model = new CausalLM({ config: { ...SIZES, ...config }, tokenizer }).eval();
  // Norms of 1 and biases of 0 would hide mistakes.
  for (const vector of model.parameters().filter(({ rank }) => rank === 1))
    vector.assign(vector.add(tf.randomNormal(vector.shape, 0, 0.3)));
  return model;
}

const askLlamaCpp = (path, ids) =>
  withGguf(path, async (model, sequence) => {
    const last = [ids.at(-1), { generateNext: { probabilities: true, options: { temperature: 1, topK: 0, topP: 1 } } }];
    const { next } = (await sequence.controlledEvaluate([...ids.slice(0, -1), last])).at(-1);
    const first = model.tokens.shouldPrependBosToken ? [model.tokens.bos] : [];
    return { ids: [...first, ...model.tokenize(TEXT)], probabilities: next.probabilities };
  });

const scratch = mkdtempSync(join(tmpdir(), "trencadis-"));
process.on("exit", () => rmSync(scratch, { recursive: true }));
for (const [name, config] of Object.entries(MODELS)) {
  const model = build(config);
  const ids = model.tokenizer.encode(TEXT, { addSpecialTokens: true });
  const ours = tf
    .logSoftmax(model.forward(tf.tensor2d([ids], undefined, "int32")))
    .arraySync()[0]
    .at(-1);
  const [findings, faults] = [[], []];
  for (const [dtype, tolerance] of Object.entries(TOLERANCES)) {
    exportGguf(model, join(scratch, "model.gguf"), { dtype });
    const theirs = await askLlamaCpp(join(scratch, "model.gguf"), ids);
    const gap =
      ours.reduce((sum, value, id) => sum + Math.abs(value - Math.log(theirs.probabilities.get(id))), 0) / ours.length;
    findings.push(`${dtype} ${gap.toExponential(1)}`);
    if (!(gap < tolerance)) faults.push(dtype);
    if (String(theirs.ids) !== String(ids)) faults.push("tokens");
  }
  console.log(
    `${faults.length === 0 ? "ok    " : "FAILED"} ${name.padEnd(42)}${findings.join("  ")}  ${[...new Set(faults)]}`,
  );
  if (faults.length > 0) process.exitCode = 1;
}
