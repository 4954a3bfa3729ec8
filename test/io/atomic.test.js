import { spawnSync } from "node:child_process";
import { lstatSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect, test } from "vitest";
import { writeFileAtomic } from "../../src/io/atomic.js";
import { scratchFile, scratchFolder } from "./scratch.js";

test("a write that fails half way reaches the caller and leaves the old file alone", () => {
  const path = scratchFile("last", "old");
  function* pieces() {
    yield "new";
    throw new Error("no more");
  }
  expect(() => writeFileAtomic(path, pieces())).toThrow("no more");
  expect(readFileSync(path, "utf8")).toBe("old");
  expect(readdirSync(dirname(path))).toEqual(["last"]);
  expect(() => writeFileAtomic(join(path, "inner"), "x")).toThrow(/Cannot write .*inner: part of the path is a file/);
});

test("a writer killed half way leaves the old file, and the next write clears its temporary", () => {
  const path = scratchFile("last", "old");
  const module = new URL("../../dist/src/io/atomic.js", import.meta.url);
  const script = `import { writeFileAtomic } from "${module}";
    writeFileAtomic(process.argv[1], (function* () { yield "new"; process.kill(process.pid, "SIGKILL"); })());`;
  spawnSync(process.execPath, ["--input-type=module", "-e", script, path]);
  expect(readFileSync(path, "utf8")).toBe("old");
  expect(readdirSync(dirname(path))).toHaveLength(2);
  writeFileAtomic(path, "newer");
  expect(readdirSync(dirname(path))).toEqual(["last"]);
});

test("the temporary of a live writer is left alone", () => {
  const folder = join(scratchFolder(), "made", "on", "demand");
  function* pieces() {
    yield "first ";
    writeFileAtomic(join(folder, "b"), "other");
    yield "second";
  }
  writeFileAtomic(join(folder, "a"), pieces());
  expect(readFileSync(join(folder, "a"), "utf8")).toBe("first second");
});

test.skipIf(process.platform === "win32")("a symbolic link keeps pointing at the replaced file", () => {
  const folder = scratchFolder();
  writeFileSync(join(folder, "real"), "old");
  symlinkSync("real", join(folder, "link"));
  writeFileAtomic(join(folder, "link"), "new");
  expect(lstatSync(join(folder, "link")).isSymbolicLink()).toBe(true);
  expect(readFileSync(join(folder, "real"), "utf8")).toBe("new");
});
