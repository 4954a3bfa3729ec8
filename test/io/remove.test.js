import { mkdirSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect, test } from "vitest";
import { removeFile, removeFolder } from "../../src/io/remove.js";
import { scratchFile, scratchFolder } from "./scratch.js";

test("files and nested folders with accents go, and what is already gone is no error", () => {
  const root = scratchFolder();
  mkdirSync(join(root, "modèle", "模型"), { recursive: true });
  writeFileSync(join(root, "modèle", "模型", "pès"), "x");
  writeFileSync(join(root, "café"), "x");
  for (let round = 0; round < 2; round++) {
    removeFile(join(root, "café"));
    removeFolder(join(root, "modèle"));
    expect(readdirSync(root)).toEqual([]);
  }
});

test("removeFile refuses a folder", () => {
  expect(() => removeFile(scratchFolder())).toThrow(/EISDIR|EPERM/);
});

test.skipIf(process.platform === "win32")("links go, broken ones too, and what they point to stays", () => {
  const [root, kept] = [scratchFolder(), scratchFile("kept", "x")];
  mkdirSync(join(root, "inner"));
  symlinkSync(dirname(kept), join(root, "inner", "link"));
  symlinkSync(join(root, "nowhere"), join(root, "broken"));
  removeFolder(join(root, "inner"));
  removeFile(join(root, "broken"));
  expect(readdirSync(root)).toEqual([]);
  expect(readFileSync(kept, "utf8")).toBe("x");
});
