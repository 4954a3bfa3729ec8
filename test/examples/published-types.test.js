import { fileURLToPath } from "node:url";
import ts from "typescript";
import { expect, test } from "vitest";

const DIST = fileURLToPath(new URL("../../dist/", import.meta.url));

test("the published declarations hold together without what is internal", () => {
  const entries = ["src", "callbacks"].map((folder) => `${DIST}${folder}/index.d.ts`);
  const options = { strict: true, module: ts.ModuleKind.NodeNext, target: ts.ScriptTarget.ES2023, types: ["node"] };
  const program = ts.createProgram(entries, options);
  const ours = program.getSourceFiles().filter(({ fileName }) => fileName.startsWith(DIST));
  expect(ours.length).toBeGreaterThan(entries.length);
  const faults = ours.flatMap((file) => program.getSemanticDiagnostics(file));
  expect(faults.map(({ file, messageText }) => `${file.fileName}: ${messageText.messageText ?? messageText}`)).toEqual(
    [],
  );
});
