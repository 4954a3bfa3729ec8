import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { ROOT } from "../cli/folders.js";
import { codeBlocks, runCodeBlocks, withoutCiCommands } from "./code-blocks.js";

const testWithBash = test.skipIf(process.platform === "win32");
const fence = (language, code) => `\`\`\`${language}\n${code}\n\`\`\`\n`;

testWithBash("every code block of the README runs", { timeout: 900_000 }, () => {
  const blocks = codeBlocks(readFileSync(join(ROOT, "README.md"), "utf8"));
  expect(runCodeBlocks(blocks).length).toBeGreaterThan(0);
});

testWithBash("blocks of each language run, and share their files", () => {
  const page = [
    fence("ts", 'import { Trainer } from "trencadis";\nconst name: string = Trainer.name;\nconsole.log(name);'),
    fence("text", "not code"),
    fence("js", "// seven.js\nconsole.log(7);"),
    fence(
      "yaml",
      "trainer: { max_steps: 1 }\nmodel: { class_path: MLPClassifier, input_size: 2, hidden_sizes: [] }\ndata: { class_path: CSVData, path: recipes/rings.csv, label: ring }",
    ),
    fence("sh", "npm install && npm test\nnode seven.js\nls runs"),
  ];
  const outputs = runCodeBlocks(codeBlocks(page.join("\n")));
  expect(outputs).toEqual(["Trainer\n", "7\n", expect.stringContaining("train_loss"), "7\nversion_0\n"]);
});

testWithBash("a block that fails, or has no label, is reported with its line", () => {
  expect(() => runCodeBlocks(codeBlocks(`Text\n${fence("sh", "false\ntrue")}`))).toThrow(
    "sh block at line 2 exited with 1",
  );
  expect(() => runCodeBlocks(codeBlocks(fence("", "anything")))).toThrow("Label the block at line 1");
});

test("only installing, npm start and npm test are left to CI", () => {
  const kept = ["npm run bench", "npm start -- --json", "npm install && npx trencadis doctor", "npm install; false"];
  expect(withoutCiCommands(["npm start   # trains", "npm install trencadis", ...kept].join("\n"))).toBe(
    kept.join("\n"),
  );
});
