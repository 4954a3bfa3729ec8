import { readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { PretrainedTokenizer, UsageError } from "trencadis";
import { describe, expect, test } from "vitest";
import { scratchFile, scratchFolder } from "../io/scratch.js";
import { tokenizerFolder, TOKENIZERS } from "./tokenizer-cases.js";

const load = (name, more) => new PretrainedTokenizer({ path: tokenizerFolder(name, more) });
const idsOf = (tokenizer) => TOKENIZERS.texts.map((text) => tokenizer.encode(text, { addSpecialTokens: true }));

describe.each(Object.entries(TOKENIZERS.cases))("%s", (name, { expected }) => {
  test("gives AutoTokenizer's ids, texts, pairs and special tokens", () => {
    const tokenizer = load(name);
    expect(idsOf(tokenizer)).toEqual(expected.ids);
    const decoded = expected.ids.slice(2, 9).map((ids) => tokenizer.decode(ids, { skipSpecialTokens: true }));
    expect(decoded).toEqual(expected.decoded);
    TOKENIZERS.pairs.forEach(([text, pair, maxLength], at) => {
      const [inputIds, types] = expected.pairs[at];
      const whole = tokenizer.encodeInput(text, { pair: pair ?? undefined });
      expect(tokenizer.encodeInput(text, { pair: pair ?? undefined, maxLength })).toEqual({
        inputIds,
        tokenTypeIds: types ?? inputIds.map(() => 0),
        truncated: whole.inputIds.length > inputIds.length,
      });
    });
    const { bosTokenId = null, eosTokenId = null, padTokenId = null } = tokenizer;
    expect([bosTokenId, eosTokenId, padTokenId]).toEqual(expected.special);
  });

  test("is the same after a checkpoint and a save, with its folder gone", () => {
    const original = load(name);
    rmSync(original.folder, { recursive: true });
    const path = scratchFolder();
    PretrainedTokenizer.fromState(JSON.parse(JSON.stringify(original.toState()))).savePretrained(path);
    const reloaded = new PretrainedTokenizer({ path });
    expect(idsOf(reloaded)).toEqual(expected.ids);
    expect(reloaded.source).toEqual(original.source);
  });
});

test.each([
  ["BERT from vocab.txt", "vocab.txt"],
  ["GPT-2 from vocab.json", "merges.txt"],
])("%s reads a %s that was saved on Windows", (name, file) => {
  const path = tokenizerFolder(name);
  const text = readFileSync(join(path, file), "utf8");
  writeFileSync(join(path, file), `\uFEFF${text.replaceAll("\n", "\r\n")}`, "utf16le");
  rmSync(join(path, "config.json"));
  expect(idsOf(new PretrainedTokenizer({ path }))).toEqual(TOKENIZERS.cases[name].expected.ids);
});

test.each([
  ["GPT-2 from vocab.json", { "merges.txt": "a b\nc\n" }, /merges.txt, line 2, is not two tokens/],
  ["GPT-2 from vocab.json", { "vocab.json": { a: 2 ** 31 } }, /vocabulary with ids below/],
  ["BERT from vocab.txt", { "tokenizer_config.json": { tokenizer_class: "BertJapaneseTokenizer" } }, /cannot be built/],
  ["BERT from vocab.txt", { "tokenizer_config.json": { cls_token: null } }, /not a tokenizer that can be used/],
  ["Llama 2 as saved", { "tokenizer.json": { normalizer: { type: "Other" } } }, /not a tokenizer .*Other/],
])("%s is refused with %j", (name, change, message) => {
  expect(() => load(name, change)).toThrow(UsageError);
  expect(() => load(name, change)).toThrow(message);
});

test("the length limit comes from tokenizer_config.json, and must leave room for text", () => {
  expect(load("cased BERT from vocab.txt").modelMaxLength).toBe(512);
  const unlimited = load("BERT from vocab.txt", { "tokenizer_config.json": { model_max_length: 1e30 } });
  expect(unlimited.modelMaxLength).toBeUndefined();
  expect(() => unlimited.encodeInput("a", { pair: "b", maxLength: 3 })).toThrow(/no room .* 3 special tokens/);
});

test("a chat template sees no tools unless it is given some, and a file can replace it", () => {
  const source = "{% if tools is not none %}{{ tools[0] }} {% endif %}{{ messages[0].content }}{{ eos_token }}";
  const path = tokenizerFolder("Llama 2", { "chat_template.jinja": "other" });
  const tokenizer = new PretrainedTokenizer({ path, chatTemplate: scratchFile("mine.jinja", source) });
  const chat = [{ role: "user", content: "hi" }];
  expect(tokenizer.applyChatTemplate(chat)).toBe("hi</s>");
  expect(tokenizer.applyChatTemplate(chat, { variables: { tools: ["saw"] } })).toBe("saw hi</s>");
});
