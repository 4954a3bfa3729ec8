import { writeFileSync } from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import { expect, test } from "vitest";
import { resolveRecipe } from "../../src/cli/recipe/recipe.js";
import { invalidJson, readJsonObject } from "../../src/io/json.js";
import { temporaryFolder } from "../trainer/helpers.js";

/** Each character of `text` is one byte of the recipe. */
function readBeside(files, text) {
  const folder = temporaryFolder();
  for (const file of files) writeFileSync(join(folder, file), "a,b\n1,2\n");
  writeFileSync(join(folder, "recipe.yaml"), `model: MLPClassifier\r\n${text}\r\n`, "latin1");
  return resolveRecipe([{ path: join(folder, "recipe.yaml") }]);
}
const data = (path, label) => `data: { class_path: CSVData, init_args: { path: ${path}, label: ${label} } }`;

test.each([
  ["Windows-1252", "año.csv", data("a\xf1o.csv", "\x80"), "€"],
  ["Windows-1251", "да.csv", data("\xe4\xe0.csv", "\xff"), "я"],
  ["any code page, in a comment", "a.csv", `# caf\xe9\n${data("a.csv", "b")}`, "b"],
])("a recipe in %s is read", async (_, file, text, label) => {
  const { values } = (await readBeside([file], text)).data.options;
  expect([values.path.endsWith(file), values.label]).toEqual([true, label]);
});

test.each([
  [["a.csv"], data("a.csv", "a\xf1o")],
  [["año.csv", "ańo.csv"], data("a\xf1o.csv", "b")],
])("a code page that nothing settles is refused: case %#", (files, text) =>
  expect(readBeside(files, text)).rejects.toThrow(/line 2, is not valid UTF-8/),
);

test("LightningCLI's own defaults are accepted", async () => {
  const trainer =
    "trainer: { accelerator: HPU, num_nodes: 1, max_steps: -1, overfit_batches: 0.0, deterministic: null }";
  expect((await readBeside(["a.csv"], `${data("a.csv", "b")}\n${trainer}`)).trainer.values.maxSteps).toBe(-1);
});

test.each([
  ['{\n  "a": 1,\n}', /line 3, column 1.*Remove the comma/],
  ['{\n  "a": True\n}', /line 2, column 8: "True" is unexpected/],
  ['{\n  "a": 1\n  "b": 2\n}', /line 3, column 3/],
  ['{\n  // note\n  "a": 1\n}', /line 2.*no comments/],
  ['{\n  "a": [1,\n\n', /line 2.*ends too early/],
])("a syntax error in %j gives its place", (text, message) => {
  const path = join(temporaryFolder(), "config.json");
  writeFileSync(path, text);
  expect(() => readJsonObject(path)).toThrow(message);
});

test("a stray line in any JSON is found", () => {
  const property = fc.property(fc.jsonValue(), fc.nat(), (value, choice) => {
    const lines = JSON.stringify({ value }, null, 1).split("\n");
    const at = choice % lines.length;
    expect(invalidJson("f", lines.toSpliced(at, 0, "?").join("\n")).message).toContain(`line ${at + 1}, column 1`);
  });
  fc.assert(property, { seed: 1, numRuns: 100 });
});
