import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { scratchFolder } from "../io/scratch.js";

export const TOKENIZERS = JSON.parse(
  readFileSync(new URL("../fixtures/tokenizers/cases.json", import.meta.url), "utf8"),
);

/** The folder of one of the recorded cases, with `more` changes to its files. */
export function tokenizerFolder(name, more = {}) {
  const { base, changes } = TOKENIZERS.cases[name];
  const files = { ...TOKENIZERS.bases[base] };
  for (const [file, change] of [changes, more].flatMap(Object.entries)) {
    files[file] = typeof change === "string" ? change : { ...files[file], ...change };
  }
  const folder = scratchFolder();
  for (const [file, content] of Object.entries(files)) {
    writeFileSync(join(folder, file), typeof content === "string" ? content : JSON.stringify(content));
  }
  return folder;
}
