import { readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { columnIndex, readRecords, valueAt } from "../../src/data/records.js";
import { scratchFile } from "../io/scratch.js";
import { fixture } from "../tasks/helpers.js";

const read = (name, content) => readRecords(scratchFile(name, content), { columns: ["text"] });
const column = (table, name) => table.rows.map((row) => valueAt(row, columnIndex(table, name)));
const records = [
  { text: 'a, "b"', n: 1 },
  { text: "ñ", n: 2 },
];
const jsonLines = records.map((record) => JSON.stringify(record)).join("\n");

test.each([
  ["a.csv", "CSV", 'Text,n\n"a, ""b""",1\n,\nñ,2'],
  ["a.json", "a list, with an empty record", JSON.stringify([...records, { text: "", n: null }], null, 1)],
  ["a.json", "a list under a key", JSON.stringify({ count: 2, data: records })],
  ["a.json", "pandas' columns", JSON.stringify({ text: { 0: 'a, "b"', 1: "ñ" }, n: { 0: 1, 1: 2 } })],
  ["a.json", "pandas' split", JSON.stringify({ columns: ["text", "n"], data: records.map(Object.values) })],
  ["a.json", "a list for each column", JSON.stringify({ text: ['a, "b"', "ñ"], n: [1, 2] })],
  ["a.json", "lines under another name", jsonLines],
  ["a.txt", "lines with blank ones", `\n${jsonLines.replace("\n", "\r\n\r\n")}\n`],
  ["a.jsonl", "UTF-16", Buffer.from(`\uFEFF${jsonLines}`, "utf16le")],
  ["a.jsonl", "keys in another case", jsonLines.replace("text", "TEXT")],
  ["a.jsonl", "Python's NaN", jsonLines.replace('"n":1', '"n":1,"gap":NaN')],
])("%s with %s gives the same records", async (name, _, content) => {
  const table = await read(name, content);
  expect(column(table, "text")).toEqual(['a, "b"', "ñ"]);
  expect(column(table, "n").map(Number)).toEqual([1, 2]);
});

test("a file of one chat is one record", async () => {
  const chat = { conversations: [{ from: "human", value: "Hi" }], id: 1 };
  expect(column(await read("a.jsonl", JSON.stringify(chat)), "conversations")).toEqual([chat.conversations]);
});

test.each(["snappy", "zstd", "gzip"])("Parquet from pyarrow with %s keeps its values", async (codec) => {
  const table = await readRecords(fixture(`${codec}.parquet`), { columns: ["text"] });
  expect(table.headings).toEqual(["text", "count", "day", "tags"]);
  expect(table.rows.map(({ values }) => values)).toEqual([
    ["good film", 1, "2024-03-31T00:00:00.000Z", ["a", "b"]],
    ["bad film", "9007199254740993", null, []],
  ]);
});

test.each([
  ["a.jsonl", `${jsonLines}\n{"text": oops}`, /line 3, is not valid JSON/],
  ["a.json", '[\n{"text": "a"}\n{"text": "b"}]', /line 3, is not valid JSON/],
  ["a.json", '["a"]', /record 1, is not an object/],
  ["a.json", "[]", /no records/],
  ["a.jsonl", "", /is empty/],
  ["a.jsonl", `{"text": ${"[".repeat(99)}${"]".repeat(99)}}`, /nests deeper/],
  ["a.parquet", readFileSync(fixture("snappy.parquet")).subarray(0, 200), /not a Parquet file that can be read/],
])("a faulty %s is refused with the cause (%#)", async (name, content, message) => {
  await expect(read(name, content)).rejects.toThrow(message);
});
