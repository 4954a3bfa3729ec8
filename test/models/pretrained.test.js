import { existsSync, readdirSync, readFileSync, rmSync, statSync, truncateSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import * as tf from "@tensorflow/tfjs";
import { CausalLM, Llama, loadSafetensors, perplexity, PretrainedTokenizer, storageOf } from "trencadis";
import { memoryStats, resetPeakMemoryStats, saveSafetensors, toStorage } from "trencadis";
import { describe, expect, test, vi } from "vitest";
import { scratch } from "../cli/folders.js";
import { expectClose, valuesOf } from "../nn/helpers.js";
import { changeJson, copyOf, EXPECTED, FAMILIES, fixture, readJson } from "./folders.js";

const LOGITS = loadSafetensors(fixture("expected.safetensors")).tensors;
const lastLogits = (model) =>
  model
    .forward(tf.tensor([EXPECTED.ids], undefined, "int32"))
    .slice([0, 38, 0])
    .squeeze();
const greedy = (model, options) =>
  model.generate(EXPECTED.ids.slice(0, 24), { maxNewTokens: 16, ignoreEos: true, ...options });
const SHARD = "model-00002-of-00003.safetensors";

describe.each(FAMILIES)("a %s folder", (family) => {
  const expected = EXPECTED.families[family];

  test.each(["float32", "auto"])("gives transformers' logits with dtype %s", async (dtype) => {
    const model = await Llama.fromPretrained(fixture(family), { dtype });
    const saved = readJson(fixture(family), "config.json").dtype;
    expect([...new Set(model.parameters().map(storageOf))]).toEqual([dtype === "auto" ? saved : dtype]);
    expectClose(lastLogits(model), LOGITS[family], 1e-5);
  });

  test("gives transformers' greedy tokens and perplexity", async () => {
    const model = await CausalLM.fromPretrained(fixture(family));
    expect(greedy(model)).toEqual(expected.greedy);
    expect(greedy(model, { repetitionPenalty: 3 })).toEqual(expected.penalized);
    const ids = model.tokenizer.encode(EXPECTED.text, { addSpecialTokens: true });
    expect(perplexity(model, ids, { seqLen: 32 }).perplexity / expected.perplexity).toBeCloseTo(1, 4);
  });

  test("tokenizes and formats a chat as transformers does", () => {
    const tokenizer = new PretrainedTokenizer({ path: fixture(family) });
    for (const [text, ids, decoded] of expected.encoded) {
      expect(tokenizer.encode(text, { addSpecialTokens: true })).toEqual(ids);
      expect(tokenizer.decode(ids)).toBe(decoded);
    }
    expect(tokenizer.applyChatTemplate(EXPECTED.chat)).toBe(expected.chat);
    expect(() => tokenizer.applyChatTemplate([{ role: "tool", content: "" }])).toThrow(/chat template in .* No tools/);
  });

  test("is saved with the tensors that transformers saved, and reloads", async () => {
    const folder = scratch();
    (await Llama.fromPretrained(fixture(family), { dtype: "auto" })).savePretrained(folder);
    const tensorsIn = (path) =>
      readdirSync(path)
        .filter((name) => name.endsWith(".safetensors"))
        .flatMap((name) => Object.entries(loadSafetensors(join(path, name)).tensors))
        .map(([name, tensor]) => [name, storageOf(tensor), tensor.arraySync()])
        .sort();
    expect(tensorsIn(folder)).toEqual(tensorsIn(fixture(family)));
    const reloaded = await CausalLM.fromPretrained(folder);
    expectClose(lastLogits(reloaded), LOGITS[family], 1e-5);
    expect(reloaded.tokenizer.applyChatTemplate(EXPECTED.chat)).toBe(expected.chat);
  });
});

test.each(Object.entries(EXPECTED.ropes))(
  "%s rope scaling matches transformers, also once saved",
  async (name, rope) => {
    const model = await CausalLM.fromPretrained(copyOf("llama", { rope_parameters: undefined, ...rope.change }));
    expectClose(lastLogits(model), LOGITS[name], 1e-5);
    expect(greedy(model)).toEqual(rope.greedy);
    const folder = scratch();
    model.savePretrained(folder);
    expectClose(lastLogits(await Llama.fromPretrained(folder)), LOGITS[name], 1e-5);
  },
);

describe("loading", () => {
  test("draws no random weights, and hands each layer over before it reads the next", async () => {
    const [random, before, held] = [vi.spyOn(Math, "random"), tf.memory().numTensors, []];
    const convert = () => void held.push(tf.memory().numTensors - before);
    const model = await Llama.fromPretrained(fixture("llama"), { convert });
    expect(random).not.toHaveBeenCalled();
    random.mockRestore();
    expect(held.slice(0, 8)).toEqual([1, 2, 3, 4, 5, 6, 7, 8]);
    expect(model.lm_head.weight).toBe(model.model.embed_tokens.weight);
    model.dispose();
    expect(tf.memory().numTensors).toBe(before);
  });

  test.each(["float32", "bfloat16"])(
    "reads a matrix of over a million values into %s without a second copy",
    async (dtype) => {
      const sizes = { hidden_size: 64, intermediate_size: 8, num_hidden_layers: 1, num_attention_heads: 2 };
      const [folder, made] = [scratch(), new Llama({ ...sizes, vocab_size: 50_001, tie_word_embeddings: true })];
      made.savePretrained(folder, { dtype: "float16" });
      resetPeakMemoryStats();
      const { weight } = (await Llama.fromPretrained(folder, { dtype })).lm_head;
      const { MaxInUse, InUse } = memoryStats();
      expect(MaxInUse - InUse).toBeLessThan(weight.size);
      const expected = toStorage(toStorage(made.lm_head.weight, "float16"), dtype);
      expect([storageOf(weight), weight.sub(expected).abs().max().arraySync()]).toEqual([dtype, 0]);
    },
  );

  test("reads files saved on Windows like clean ones", async () => {
    const folder = copyOf("llama");
    readdirSync(folder)
      .filter((name) => /\.(json|jinja)$/.test(name))
      .forEach((name, index) => {
        const text = `\uFEFF${readFileSync(join(folder, name), "utf8").replaceAll("\n", "\r\n")}`;
        writeFileSync(join(folder, name), text, index % 2 ? "utf16le" : "utf8");
      });
    const model = await CausalLM.fromPretrained(folder);
    expect(greedy(model)).toEqual(EXPECTED.families.llama.greedy);
    expect(model.tokenizer.applyChatTemplate(EXPECTED.chat)).toBe(EXPECTED.families.llama.chat);
    model.savePretrained(join(folder, "saved"));
    expect(readJson(folder, "saved/tokenizer.json")).toEqual(readJson(fixture("llama"), "tokenizer.json"));
  });

  test.each([
    [{ model_type: "gemma" }, /config.json: model_type "gemma" is not supported/],
    [{ model_type: "bert" }, /bert, which cannot generate text. These can: llama, /],
    [{ quantization_config: { quant_method: "gptq" } }, /quantization_config \(gptq\)/],
    [{ attn_logit_softcapping: 50 }, /"attn_logit_softcapping" is not supported/],
    [{ hidden_act: "gelu" }, /config.json: hidden_act is "gelu"/],
    [{ rope_scaling: { type: "mrope" } }, /rope_scaling.type is "mrope"/],
    [{ partial_rotary_factor: 0.5 }, /partial_rotary_factor/],
    [{ intermediate_size: 21 }, /gate_proj.weight" is \[20,16\], but config.json calls for \[21,16\]/],
    [{ num_hidden_layers: 1 }, /holds "?model.layers.1/],
    [{ tie_word_embeddings: false }, /lacks "lm_head.weight"/],
    [{ vocab_size: 200 }, /tokenizer has 296 tokens/],
  ])("refuses a config with %j by name, and frees what it read", async (change, message) => {
    const before = tf.memory().numTensors;
    await expect(CausalLM.fromPretrained(copyOf("llama", change))).rejects.toThrow(message);
    expect(tf.memory().numTensors).toBe(before);
  });

  test.each([
    [SHARD, "is cut short", (path) => truncateSync(path, statSync(path).size - 9), /cut short.* download it again/],
    [SHARD, "is missing", rmSync, /is missing.* download/],
    ["tokenizer.json", "is missing", rmSync, /is missing. Copy it/],
    ["tokenizer.json", "is cut short", (path) => truncateSync(path, 99), /not valid JSON/],
    ["tokenizer.json", "is something else", (path) => writeFileSync(path, "{}"), /not a tokenizer/],
    ["config.json", "is missing", rmSync, /has no config.json/],
    [
      "config.json",
      "nests deeply",
      (path) => writeFileSync(path, `{"a":${"[".repeat(999)}${"]".repeat(999)}}`),
      /limit of 64/,
    ],
  ])("stops before any weight is read when %s %s", async (name, _, spoil, message) => {
    const [folder, convert] = [copyOf("llama"), vi.fn()];
    spoil(join(folder, name));
    const error = await CausalLM.fromPretrained(folder, { convert }).catch((error) => error);
    expect(error).toMatchObject({ name: "UsageError", message: expect.stringMatching(message) });
    expect(error.message).toContain(name);
    expect(convert).not.toHaveBeenCalled();
  });

  test("a tied matrix may be saved twice, but not with different values", async () => {
    const folder = copyOf("qwen2");
    const { tensors } = loadSafetensors(join(folder, "model.safetensors"));
    const loadWith = (change) => {
      const head = change(tensors["model.embed_tokens.weight"]);
      saveSafetensors(join(folder, "model.safetensors"), { ...tensors, "lm_head.weight": head });
      return Llama.fromPretrained(folder);
    };
    expectClose(lastLogits(await loadWith(tf.clone)), LOGITS.qwen2, 1e-5);
    const lastRowChanged = (weight) => weight.add(tf.oneHot(299, 300).reshape([300, 1]));
    await expect(loadWith(lastRowChanged)).rejects.toThrow("Set tie_word_embeddings to false");
  });

  test("takes shards only from the folder itself", async () => {
    const folder = copyOf("llama");
    changeJson(folder, "model.safetensors.index.json", { weight_map: { a: "../model.safetensors" } });
    await expect(Llama.fromPretrained(folder)).rejects.toThrow("not a file of that folder");
  });
});

test("saving over a folder leaves no weights of the earlier layout", async () => {
  const folder = copyOf("qwen2");
  const model = await Llama.fromPretrained(fixture("llama"));
  model.savePretrained(folder, { dtype: "bfloat16", maxShardMb: 0.01 });
  expect(existsSync(join(folder, "model.safetensors"))).toBe(false);
  expect(valuesOf((await Llama.fromPretrained(folder)).stateDict())).toEqual(valuesOf(model.stateDict()));
  model.savePretrained(folder);
  expect(readdirSync(folder).filter((name) => name.startsWith("model"))).toEqual(["model.safetensors"]);
});
