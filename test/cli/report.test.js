import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { scratch } from "./folders.js";
import { cli, results, TEXT_JOB } from "./in-process.js";

const pageIn = (folder) => readFileSync(join(folder, "report.html"), "utf8");
const textOf = (page) =>
  page
    .replace(/<style>[^]*<\/style>/, "")
    .replace(/<[^>]*>/g, " ")
    .replace(/\s+/g, " ");

const rows = Array.from({ length: 60 }, (_, i) => `${i % 2},${i % 7 === 0 || i % 2 ? "<b>" : "cat"}\n`);
const TABLE_JOB = {
  "table.csv": `x,kind\n${rows.join("")}`,
  "recipe.yaml": `seed_everything: 1
trainer: { max_epochs: 3, enable_progress_bar: false }
model: { class_path: MLPClassifier, init_args: { hidden_sizes: [] } }
data: { class_path: CSVData, init_args: { path: table.csv, label: kind, val_share: 0.5, test_share: 0.1 } }
optimizer: { class_path: AdamW, init_args: { lr: 0.5 } }
`,
};

test("two runs of a classifier give their results, the setting that differs, and the scores by class", async () => {
  const folder = scratch(TABLE_JOB);
  const first = await results(folder, "fit", "recipe.yaml");
  await results(folder, "fit", "recipe.yaml", "--optimizer.lr", "0.25");
  const report = await results(folder, "report", "runs");
  expect(report.differing_settings).toEqual({ "optimizer.lr": ["0.5", "0.25"] });
  expect(report.runs[0]).toMatchObject({ name: "version_0", global_step: 3, metrics: { val_loss: first.val_loss } });
  const page = pageIn(folder);
  expect(page).not.toMatch(/<b>|<script|<link|src=|href=|url\(|NaN|undefined/);
  expect(textOf(page)).toContain(`version_0, validation data: accuracy ${(100 * first.val_acc).toFixed(1)}%`);
  const counts = [.../class="heat matrix[^]*?<\/table>/.exec(page)[0].matchAll(/">(\d+)<\/td>/g)].map(([, n]) =>
    Number(n),
  );
  expect((counts[0] + counts[3]) / counts.reduce((sum, count) => sum + count)).toBeCloseTo(first.val_acc);
  expect(textOf(page)).toMatch(/Most confident mistakes .* (&#60;b&#62; cat|cat &#60;b&#62;) \d/);
});

test.each([
  ["a classifier", TABLE_JOB, ["report", "test", "predict", "export"]],
  ["a language model", TEXT_JOB, ["report", "generate", "export"]],
])("the commands that the fit of %s offers all run", async (_, job, expected) => {
  const folder = scratch({ ...job, "new.csv": "x\n1\n" });
  const { stdout } = await cli(folder, "fit", "recipe.yaml", "--trainer.default_root_dir", "my runs");
  const commands = [...stdout.matchAll(/npx trencadis (.*)/g)].map(([, line]) =>
    line.match(/'.*?'|".*?"|\S+/g).map((word) => word.replace(/^['"]|['"]$/g, "")),
  );
  expect(commands.map(([name]) => name)).toEqual(expected);
  for (const command of commands) {
    const { code, stderr } = await cli(folder, ...command);
    expect(code, stderr).toBe(0);
  }
});

test("logs that a spreadsheet saved, that diverge or that were cut off are drawn, and a damaged file is named", async () => {
  const folder = scratch({
    "runs/a/metrics.csv": "\ufeffstep;epoch;train_loss\r\n1;0;2,5\r\n2;0;1,5\r\n",
    "runs/b/metrics.csv": "step,epoch,train_loss\n1,0,3\n2,0,4\n3,0,NaN\n4,0",
    "runs/b/classification.json": "{",
  });
  const { stdout, stderr } = await cli(folder, "report", "--json");
  expect(JSON.parse(stdout).runs).toMatchObject([{ metrics: { train_loss: 1.5 } }, { global_step: 3 }]);
  expect(stderr).toMatch(/leaves out .*classification.json/);
  expect(pageIn(folder).match(/<polyline|class="cross/g)).toEqual(["<polyline", "<polyline", 'class="cross']);
});

test.each([
  [["nowhere"], /There is no nowhere/],
  [["."], /has no metrics.csv/],
  [["recipe.yaml"], /is a file/],
  [[".", "--output", "recipe.yaml"], /must end in .html/],
])("report %j is refused", async (words, message) => {
  const { code, stderr } = await cli(scratch(TEXT_JOB), "report", ...words);
  expect([code, stderr]).toEqual([2, expect.stringMatching(message)]);
});
