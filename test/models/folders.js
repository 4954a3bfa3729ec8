import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { scratch } from "../cli/folders.js";
import { copy } from "../../scripts/copy.js";

export const FAMILIES = ["llama", "mistral", "qwen2"];
export const fixture = (name) => fileURLToPath(new URL(`../fixtures/pretrained/${name}`, import.meta.url));
export const readJson = (...path) => JSON.parse(readFileSync(join(...path), "utf8"));
export const EXPECTED = readJson(fixture("expected.json"));

export function changeJson(folder, name, change) {
  writeFileSync(join(folder, name), JSON.stringify({ ...readJson(folder, name), ...change }));
}

/** A copy of a tiny model's folder that a test may spoil, with these changes to its config.json. */
export function copyOf(family, change) {
  const folder = scratch();
  copy(fixture(family), folder);
  if (change) changeJson(folder, "config.json", change);
  return folder;
}
