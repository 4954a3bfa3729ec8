import { existsSync } from "node:fs";
import { join } from "node:path";
import * as tf from "@tensorflow/tfjs";
import { addLora, CausalLM, mergeLora, PretrainedTokenizer } from "trencadis";
import { expect, test } from "vitest";
import { exportGguf } from "../../src/export/index.js";
import { tokenizerFolder } from "../data/tokenizer-cases.js";
import { scratchFolder } from "../io/scratch.js";
import { fixture, readJson } from "../models/folders.js";
import { capturePrinted } from "../tasks/helpers.js";
import { readGguf } from "./read-gguf.js";

const printed = capturePrinted();
const SIZES = { hidden_size: 16, intermediate_size: 8, num_hidden_layers: 1, num_attention_heads: 2 };

function exported(model, options) {
  const path = join(scratchFolder(), "model.gguf");
  exportGguf(model, path, options);
  return readGguf(path);
}

const tiny = (config, ...tokenizer) =>
  new CausalLM({
    config: { ...SIZES, ...config },
    tokenizer: tokenizer.length > 0 ? new PretrainedTokenizer({ path: tokenizerFolder(...tokenizer) }) : undefined,
  });

test.each(Object.entries(readJson(fixture("../export/gguf.json"))))(
  "%s has the bytes and keys of llama.cpp's converter",
  async (name, expected) => {
    const [family, dtype] = name.split(" ");
    const model = await CausalLM.fromPretrained(fixture(family));
    const before = tf.memory().numTensors;
    const { keys, tensors } = exported(model, { dtype });
    expect(tf.memory().numTensors).toBe(before);
    expect(tensors).toEqual(expected.tensors);
    // For Mistral, the converter gives every token one score, does not pad the vocabulary, and ignores the window.
    const differing =
      family === "mistral"
        ? /^GGUF|name$|size_label|scores|tokens$|token_type|context_length/
        : /^GGUF|name$|size_label/;
    expect(keys).toMatchObject(
      Object.fromEntries(Object.entries(expected.keys).filter(([key]) => !differing.test(key))),
    );
    for (const key of ["tokenizer.ggml.tokens", "tokenizer.ggml.token_type"]) {
      expect(keys[key].slice(3, expected.keys[key].length)).toEqual(expected.keys[key].slice(3));
      expect(keys[key]).toHaveLength(model.config.vocab_size);
    }
    expect(keys["llama.context_length"]).toBe(family === "mistral" ? 48 : 128);
  },
);

test("adapters are merged in the file, and stay on the model", async () => {
  const model = addLora(await CausalLM.fromPretrained(fixture("llama")), { rank: 2 });
  const untrained = exported(model).tensors;
  for (const [name, b] of model.namedParameters()) if (name.endsWith("lora_B")) b.assign(tf.ones(b.shape));
  const { tensors } = exported(model);
  expect(tensors).not.toEqual(untrained);
  expect(tensors).toEqual(exported(mergeLora(model)).tensors);
});

test("SentencePiece's scores fall in the order of the merges", () => {
  const model = tiny({}, "Llama 2");
  const { "tokenizer.ggml.scores": scores, "tokenizer.ggml.tokens": tokens } = exported(model).keys;
  const merged = new Set(model.tokenizer.source.definition.model.merges.map((pair) => pair.join("")));
  const byScore = [...tokens.keys()].sort((a, b) => scores[b] - scores[a]).map((id) => tokens[id]);
  expect(byScore.slice(0, merged.size)).toEqual([...merged]);
});

test.each([
  ["GPT-2 from vocab.json", "gpt-2", false],
  ["Qwen3", "qwen2", false],
  ["split, Contiguous", expect.any(String), true],
])("the rule that splits words is found for %s", (name, rule, warns) => {
  expect(exported(tiny({}, name)).keys["tokenizer.ggml.pre"]).toEqual(rule);
  expect(printed().includes("no rule that splits words")).toBe(warns);
});

test.each([
  [{ model_type: "qwen2" }, "qwen2", "blk.0.attn_q.bias"],
  [{ model_type: "qwen2", head_dim: 4 }, "llama", "blk.0.attn_q.bias"],
  [{ model_type: "qwen3" }, "qwen3", "blk.0.attn_k_norm.weight"],
  [
    { rope_scaling: { rope_type: "llama3", factor: 8, low_freq_factor: 1, high_freq_factor: 4 } },
    "llama",
    "rope_freqs.weight",
  ],
])("%j is llama.cpp's %s, with %s", (config, architecture, tensor) => {
  const { keys, tensors } = exported(tiny(config));
  expect(keys["general.architecture"]).toBe(architecture);
  expect(Object.keys(tensors)).toContain(tensor);
});

test("what llama.cpp would compute differently is refused, and leaves no file", () => {
  const path = join(scratchFolder(), "model.gguf");
  const factors = [1, 1, 1, 1];
  const overflowing = tiny({});
  overflowing.lm_head.weight.assign(tf.fill([256, 16], 1e5));
  const cases = [
    [tiny({ rope_scaling: { rope_type: "longrope", short_factor: factors, long_factor: factors } }), /longrope/],
    [
      new CausalLM({ config: { model_type: "gpt2", n_embd: 8, n_layer: 1, n_head: 2 } }),
      /gpt2, and these can be: llama/,
    ],
    [tiny({}, "BERT from vocab.txt"), /BertNormalizer/],
    [overflowing, /output.weight holds .* bfloat16/],
  ];
  for (const [model, message] of cases) expect(() => exportGguf(model, path)).toThrow(message);
  expect(existsSync(path)).toBe(false);
});
