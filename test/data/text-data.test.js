import { readdirSync } from "node:fs";
import fc from "fast-check";
import { ByteTokenizer, PretrainedTokenizer, TextData } from "trencadis";
import { expect, test } from "vitest";
import { encodeLongText } from "../../src/data/long-text.js";
import { scratchFile, scratchFolder } from "../io/scratch.js";
import { readBatches, readField } from "./batches.js";
import { tokenizerFolder } from "./tokenizer-cases.js";

const bytes = new ByteTokenizer();
const texts = async (loader, field) => (await readField(loader, field)).map((ids) => bytes.decode(ids));
const codePoints = { vocabSize: 2 ** 17, eosTokenId: 0, encode: (text) => [...text].map((one) => one.codePointAt(0)) };

function load(name, content, options, context) {
  const data = new TextData({ path: scratchFile(name, content), seqLen: 4, shuffle: false, ...options });
  data.setup("fit", context);
  return data;
}

test("targets are the next tokens, and the held-out splits are the end of the text", async () => {
  const data = load("a.txt", "abcdefghijklmnopqrst", { valShare: 0.01, testShare: 0.25 });
  expect(await texts(data.trainDataloader(), "xs")).toEqual(["abcd", "efgh"]);
  expect(await texts(data.trainDataloader(), "ys")).toEqual(["bcde", "fghi"]);
  expect(await texts(data.valDataloader(), "xs")).toEqual(["klmn"]);
  expect(await texts(data.testDataloader(), "ys")).toEqual(["qrst"]);
});

test("JSON Lines documents end with the model's end token, or else a blank line", async () => {
  const lines = '\uFEFF{"Text":"a🐋"}\r\n\r\n{"text":"cd","id":2}';
  const options = { valShare: 0, seqLen: 5 };
  const data = load("a.JSONL", lines, options, { tokenizer: codePoints });
  expect(await readField(data.trainDataloader(), "ys")).toEqual([[0x1f40b, 0, 99, 100, 0]]);
  expect(data.valDataloader()).toBeUndefined();
  expect(await texts(load("a.jsonl", lines, { ...options, seqLen: 9 }).trainDataloader(), "xs")).toEqual(["a🐋\n\ncd"]);
});

test.each([bytes, codePoints])(
  "a corpus that streams from disk gives the batches of one in memory",
  async (tokenizer) => {
    const corpus = Array.from({ length: 200 }, (_, index) => JSON.stringify({ text: `whale ${index} 🐋` })).join("\n");
    const scratchDir = `${scratchFolder()}/tokens`;
    const resumedEpoch = (maxMemoryMb) => {
      const loader = load(
        "a.jsonl",
        corpus,
        { shuffle: true, maxMemoryMb, scratchDir },
        { tokenizer },
      ).trainDataloader();
      loader.loadStateDict({ seed: 5 });
      return readBatches(loader.iterate({ epoch: 2, skip: 3 }));
    };
    const inMemory = await resumedEpoch(1);
    expect(() => readdirSync(scratchDir)).toThrow(/ENOENT/);
    expect(await resumedEpoch(0.001)).toEqual(inMemory);
    expect(readdirSync(scratchDir)).toEqual([]);
  },
);

const pretrained = (name, more) => new PretrainedTokenizer({ path: tokenizerFolder(name, more) });

test.each(["Llama 2", "Llama 2 as saved", "GPT-2 with a first token and a first space", "XLM-RoBERTa", "Qwen3"])(
  "a text that is read in chunks gets the ids of the whole with %s",
  (name) => {
    const tokenizer = pretrained(name);
    const units = ["the", " whale", " ", "  ", "\n", ".", "123", "鯨", "🐋", "</s>", "<tool>", "e\u0301"];
    const chunks = (subset) =>
      fc.array(fc.string({ unit: fc.constantFrom(...subset), minLength: 300, maxLength: 500 }), {
        minLength: 3,
        maxLength: 4,
      });
    let cuts = 0;
    const property = fc.property(fc.subarray(units, { minLength: 1 }).chain(chunks), (texts) => {
      const pieces = [...encodeLongText(texts, tokenizer)];
      cuts += pieces.length - 3;
      expect(pieces.flat()).toEqual(tokenizer.encode(texts.join(""), { addSpecialTokens: true }));
    });
    fc.assert(property, { seed: 1, numRuns: 12 });
    expect(cuts).toBeGreaterThan(12);
  },
);

test("a text, and each document, starts as a prompt does, and a document has one end token", async () => {
  const tokenizer = pretrained("Llama 2");
  const prompt = tokenizer.encode("the sea", { addSpecialTokens: true });
  expect(prompt[0]).toBe(tokenizer.bosTokenId);
  const document = [...prompt, tokenizer.eosTokenId];
  const read = async (name, content, seqLen) =>
    (await readField(load(name, content, { valShare: 0, seqLen }, { tokenizer }).trainDataloader(), "xs"))[0];
  const lines = '{"text":"the sea</s>"}\n{"text":"the sea"}\n{"text":"so"}';
  expect(await read("a.jsonl", lines, 2 * document.length)).toEqual([...document, ...document]);
  const whole = tokenizer.encode("the sea was calm", { addSpecialTokens: true });
  expect(await read("a.txt", "the sea was calm", whole.length - 1)).toEqual(whole.slice(0, -1));
});

test("the saved settings tell tokenizers apart by vocabulary and by rules, and not by folder", () => {
  const settingsWith = (tokenizer) =>
    load("a.txt", "the whale rose. ".repeat(9), {}, { tokenizer }).savedSettings().tokenizer;
  const names = ["Llama 2", "Llama 2 as saved", "BERT from vocab.txt", "cased BERT from vocab.txt"];
  const all = [...names.map((name) => pretrained(name)), bytes, codePoints].map(settingsWith);
  expect(new Set(all).size).toBe(all.length);
  expect(settingsWith(pretrained("Llama 2"))).toBe(all[0]);
});

test("Moby Dick needs no path", () => {
  const data = new TextData({ dataset: "moby-dick", shuffle: false, seqLen: 64 });
  data.setup("fit");
  const [{ xs }] = data.trainDataloader();
  expect([xs.dtype, xs.shape]).toEqual(["int32", [8, 64]]);
  expect(bytes.decode(xs.dataSync())).toContain("Call me Ishmael.");
});

test.each([
  ["a.txt", "", /a.txt is empty/],
  ["a.txt", "\uFEFF \r\n".repeat(9), /is empty/],
  ["a.txt", "too short", /it has 9 tokens, and seqLen 4 needs 5 to train on and 5 more/],
  ["a.jsonl", '{"text":"a"}\n{"text":', /line 2, is not a JSON object/],
  ["a.jsonl", '{"content":"a"}', /line 1, has no field "text".*content/],
  ["a.jsonl", '{"text":null}', /not a string/],
])("%s holding %j is refused in setup", (name, content, message) => {
  expect(() => load(name, content)).toThrow(message);
});

test("a missing file, contradictory options and a faulty tokenizer are named", () => {
  expect(() => new TextData({ path: "absent.txt" }).setup("fit")).toThrow(/absent.txt: there is no such file/);
  expect(() => new TextData({})).toThrow(/needs a path/);
  expect(() => new TextData({ path: "a", dataset: "moby-dick" })).toThrow(/both/);
  expect(() => new TextData({ path: "a" }).trainDataloader()).toThrow(/Call setup/);
  expect(() => load("a.txt", "🐋", {}, { tokenizer: { ...codePoints, vocabSize: 256 } })).toThrow(/id 128011/);
});
