import { readFileSync } from "node:fs";
import { ChatData, PretrainedTokenizer } from "trencadis";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { scratchFile } from "../io/scratch.js";
import { readField } from "./batches.js";
import { tokenizerFolder } from "./tokenizer-cases.js";

const SAVED = JSON.parse(readFileSync(new URL("../fixtures/tokenizers/chats.json", import.meta.url), "utf8"));
const [TURNS, BRACKETS] = Object.values(SAVED.templates);
const jsonLines = (records) => records.map((record) => JSON.stringify(record)).join("\n");

function tokenizerWith(base, template) {
  const files = { "tokenizer_config.json": SAVED.settings, ...(template && { "chat_template.jinja": template }) };
  return new PretrainedTokenizer({ path: tokenizerFolder(base, files) });
}

async function load(
  content,
  { name = "a.jsonl", tokenizer = tokenizerWith(TURNS.base, TURNS.unmarked), ...options } = {},
) {
  const path = scratchFile(name, Array.isArray(content) ? jsonLines(content) : content);
  const data = new ChatData({ path, batchSize: 1, shuffle: false, ...options });
  await data.setup("fit", { tokenizer });
  return data;
}

const rowsOf = async (loader) => ({ xs: await readField(loader, "xs"), ys: await readField(loader, "ys") });
const trainingRows = async (...given) => rowsOf((await load(...given)).trainDataloader());

/** Ids and masks, as the next-token batches that they stand for. */
const shifted = (chats) => ({
  xs: chats.map(({ ids }) => ids.slice(0, -1)),
  ys: chats.map(({ ids, mask }) => ids.map((id, at) => (mask[at] ? id : -100)).slice(1)),
});

function warnings() {
  const warn = vi.spyOn(console, "warn").mockImplementation(() => {});
  onTestFinished(() => warn.mockRestore());
  return () => warn.mock.calls.join("\n");
}

describe.each(Object.entries(SAVED.templates))("a template with %s", (_, { base, expected, ...templates }) => {
  test.each(["marked", "unmarked"])("gives transformers' tokens and masks when it is %s", async (kind) => {
    const tokenizer = tokenizerWith(base, templates[kind]);
    const data = await load(SAVED.chats.slice(0, expected.length), { tokenizer });
    expect(await rowsOf(data.trainDataloader())).toEqual(shifted(expected));
    expect(data.endTokens).toEqual([expected[0].ids[expected[0].mask.lastIndexOf(1)]]);
  });
});

test("a prompt and a completion give TRL's tokens and masks, as lists and, without a template, as texts", async () => {
  const tokenizer = tokenizerWith(BRACKETS.base, BRACKETS.unmarked);
  expect(await trainingRows(SAVED.lists, { tokenizer })).toEqual(shifted(SAVED.listed));
  expect(await trainingRows(SAVED.pairs, { tokenizer: tokenizerWith("Llama 2") })).toEqual(shifted(SAVED.plain));
});

const [QUESTION, ANSWER] = SAVED.chats[0].messages.map(({ content }) => content);
const asCell = (value) => `"${JSON.stringify(value).replaceAll('"', '""')}"`;

test.each([
  ["two texts", "a.jsonl", [{ prompt: QUESTION, completion: ANSWER }]],
  ["one JSON list", "a.json", JSON.stringify([SAVED.chats[0]], null, 2)],
  [
    "UTF-16 with other letter case",
    "a.jsonl",
    Buffer.from(
      `\uFEFF${jsonLines([
        {
          Messages: [
            { Role: "User", Content: QUESTION },
            { role: "ASSISTANT", content: ANSWER },
          ],
        },
      ])}\r\n\r\n`,
      "utf16le",
    ),
  ],
  [
    "ShareGPT's names",
    "a.jsonl",
    [
      {
        conversations: [
          { from: "human", value: QUESTION },
          { from: "gpt", value: ANSWER },
        ],
      },
    ],
  ],
  [
    "contents in parts",
    "a.jsonl",
    [{ prompt: QUESTION, completion: [{ role: "assistant", content: [{ type: "text", text: ANSWER }], name: null }] }],
  ],
  ["a spreadsheet", "a.csv", `My questions\r\n\r\nPrompt;Completion\r\n${QUESTION};${ANSWER}\r\n;\r\n`],
  ["JSON in a cell", "a.csv", `id,messages\n1,${asCell(SAVED.chats[0].messages)}`],
  ["fields with other names", "a.csv", `q,a\n${QUESTION},${ANSWER}`, { prompt: "q", completion: "a" }],
])("%s reads like a list of messages", async (_, name, content, options) => {
  expect(await trainingRows(content, { name, ...options })).toEqual(shifted(TURNS.expected.slice(0, 1)));
});

test("an answer with the weight 0 is read and not learned, and a system field comes first", async () => {
  const tokenizer = tokenizerWith(TURNS.base, TURNS.marked);
  const messages = [
    ...SAVED.chats[0].messages,
    ...SAVED.chats[0].messages.with(1, { role: "assistant", content: "No." }),
  ];
  const { xs, ys } = await trainingRows(
    [{ system: "Be brief.", messages: messages.with(1, { ...messages[1], weight: 0 }) }],
    { tokenizer },
  );
  expect(tokenizer.decode(xs[0])).toMatch(/^<\|endoftext\|>system\nBe brief.*The whale rose/s);
  expect(tokenizer.decode(ys[0].filter((id) => id >= 0))).toBe("No.<tool>");
});

test("a batch is padded at its end, with no loss there", async () => {
  const { xs, ys } = await trainingRows(SAVED.chats.slice(0, 2), { batchSize: 2 });
  const alone = shifted(TURNS.expected);
  expect([xs[1], ys[1]]).toEqual([alone.xs[1], alone.ys[1]]);
  expect(xs[0].slice(0, alone.xs[0].length)).toEqual(alone.xs[0]);
  expect(ys[0]).toEqual(ys[1].map((_, at) => alone.ys[0][at] ?? -100));
});

test("long chats are cut, those without an answer are left out, and both are reported", async () => {
  const said = warnings();
  const [{ ids, mask }] = TURNS.expected;
  const maxLength = mask.indexOf(1) + 2;
  const chats = [
    SAVED.chats[0],
    { prompt: QUESTION.repeat(2), completion: ANSWER },
    { prompt: QUESTION, completion: " " },
  ];
  expect(await trainingRows(chats, { maxLength })).toEqual(shifted([{ ids: ids.slice(0, maxLength), mask }]));
  expect(said()).toMatch(
    /1 of 3 chats have no answer.*line 3\.\n.*2 of 2 chats .* are cut .* 1 of them have no answer left/,
  );
});

test("held-out chats come from shares or from files, and none is trained on", async () => {
  const chats = Array.from({ length: 100 }, (_, index) => ({ prompt: "so", completion: String(index) }));
  const answers = async (data) =>
    Promise.all(["train", "val", "test"].map((split) => readField(data[`${split}Dataloader`]() ?? [], "xs")));
  const shared = await answers(await load(chats, { testShare: 0.2 }));
  expect(shared.map(({ length }) => length)).toEqual([75, 5, 20]);
  expect(new Set(shared.flat().map(String)).size).toBe(100);
  const [valPath, testPath] = [2, 3].map((count) => scratchFile("b.jsonl", jsonLines(chats.slice(0, count))));
  expect((await answers(await load(chats, { valPath, testPath }))).map(({ length }) => length)).toEqual([100, 2, 3]);
});

test("a template that ends an answer with no special token is reported", async () => {
  const said = warnings();
  const tokenizer = tokenizerWith(TURNS.base, "{% for m in messages %}{{ m.content }}\n{% endfor %}");
  expect((await load([SAVED.chats[0]], { tokenizer })).endTokens).toEqual([]);
  expect(said()).toMatch(/cannot learn to stop/);
});

test.each([
  [[{ question: "a", answer: "b" }], {}, /needs a field "messages".* has question, answer/],
  [[{ prompt: "a", completion: "b" }], { completion: "completoin" }, /Did you mean "completion"/],
  [[SAVED.chats[0], { messages: [{ content: "a" }] }], {}, /line 2, has a message without a role/],
  [[{ messages: [{ role: "user", content: [{ type: "image" }] }] }], {}, /not text/],
  [[{ messages: "[{'role': 'user'}]" }], {}, /not JSON/],
  [[{ messages: Array(1001).fill(SAVED.chats[0].messages[0]) }], {}, /over 1000 messages/],
  [[{ messages: SAVED.chats[0].messages.slice(0, 1) }], {}, /no answer to learn/],
  [[{ prompt: null, completion: "b" }], {}, /a completion and no prompt/],
  [[SAVED.chats[0]], { maxLength: 4 }, /No answer .* within maxLength \(4\)/],
  [[SAVED.chats[0]], { valShare: 0.1, valPath: "b" }, /both valPath and valShare/],
])("case %# of bad input is refused with its cause", async (records, options, message) => {
  await expect(load(records, options)).rejects.toThrow(message);
});

test("a template that fails, or is missing, is reported with the record", async () => {
  const failing = tokenizerWith(TURNS.base, "{{ raise_exception('Roles must alternate') }}");
  await expect(load([SAVED.chats[0]], { tokenizer: failing })).rejects.toThrow(/a.jsonl, record 1: .*must alternate/);
  await expect(load([SAVED.chats[0]], { tokenizer: tokenizerWith(TURNS.base) })).rejects.toThrow(/no chat template/);
});
