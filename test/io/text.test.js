import fc from "fast-check";
import { expect, test } from "vitest";
import { readTextFile, readTextLines } from "../../src/io/text.js";
import { scratchFile, scratchFolder } from "./scratch.js";

const read = (content, options) => readTextFile(scratchFile("book.txt", content), options);
const utf16le = (text) => Buffer.from(text, "utf16le");
const CHUNK = 2 ** 20;

const savers = {
  "UTF-8": (text) => text,
  "UTF-8 with a byte-order mark": (text) => `\uFEFF${text}`,
  "UTF-16LE with a byte-order mark": (text) => utf16le(`\uFEFF${text}`),
  "UTF-16BE with a byte-order mark": (text) => utf16le(`\uFEFF${text}`).swap16(),
  "UTF-16LE without one": utf16le,
  "UTF-16BE without one": (text) => utf16le(text).swap16(),
  CRLF: (text) => text.replaceAll("\n", "\r\n"),
  CR: (text) => text.replaceAll("\n", "\r"),
};

test.each(Object.entries(savers))("text saved as %s reads back the same", (_, save) => {
  const texts = fc.string({ unit: fc.constantFrom(..."ab é—“鯨🐋\n") }).map((text) => `Call me\n${text}`);
  fc.assert(
    fc.property(texts, (text) => void expect(read(save(text))).toBe(text)),
    { seed: 1, numRuns: 25 },
  );
});

test("a code page is refused with its line, and read once it is named", () => {
  const bytes = Buffer.from("one\r\ncaf\xe9 \x93two\x94 \x80", "latin1");
  expect(() => read(bytes, { encoding: undefined })).toThrow(/line 2, is not valid UTF-8.*caf.*set encoding/);
  expect(() => read(bytes)).toThrow(/Save it as UTF-8\.$/);
  expect(read(bytes, { encoding: "windows-1252" })).toBe("one\ncafé “two” €");
  expect(() => read(bytes, { encoding: "ansi" })).toThrow(/"ansi" is not a known encoding/);
});

test("a byte-order mark wins over the encoding option", () => {
  expect(read("\uFEFFcafé", { encoding: "windows-1252" })).toBe("café");
});

test("characters, line endings and lines survive the joint between two chunks", () => {
  const filler = "a".repeat(CHUNK - 1);
  expect(read(`${filler}🐋`).slice(CHUNK - 2)).toBe("a🐋");
  expect(read(`${filler}\r\nb`).slice(CHUNK - 2)).toBe("a\nb");
  const lines = [...readTextLines(scratchFile("lines.txt", `${filler}bc\nd`))];
  expect(lines.map((line) => line.length)).toEqual([CHUNK + 1, 1]);
});

test("what is not readable text is named for what it is", () => {
  expect(() => readTextFile(`${scratchFolder()}/absent.txt`)).toThrow(/absent.txt: there is no such file/);
  expect(() => readTextFile(scratchFolder())).toThrow(/is a folder/);
  expect(() => read(Buffer.from([0x1f, 0x8b, 8, 0]))).toThrow(/gzip/);
  expect(() => read(Buffer.alloc(64))).toThrow(/binary data/);
  expect(() => read(Buffer.from("é").subarray(0, 1))).toThrow(/not valid UTF-8/);
  expect(() => read("a".repeat(CHUNK + 1), { maxBytes: CHUNK })).toThrow(/larger than 1 MiB/);
});
