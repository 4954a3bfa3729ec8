/**
 * Runs the code blocks of a Markdown page, in order, in one folder where the package is installed beside copies of
 * recipes/ and examples/. A block whose first line is a comment holding only a file name is saved under that name,
 * so later blocks can use it. A YAML block is a recipe, and is given to `trencadis fit`.
 */
import { cpSync } from "node:fs";
import { delimiter, join } from "node:path";
import ts from "typescript";
import { application, BIN, link, node, ROOT, spawn, writeFiles } from "../cli/folders.js";

/** The only commands that are left out: .ci/run installs the project and runs these scripts itself. */
const COVERED_BY_CI = /^(git clone [^\s;|]+( trencadis)?|cd trencadis|npm (ci|install( [^\s;|]+)*|start|test))$/;
const NOT_CODE = ["text", "json"];
const ALIASES = { typescript: "ts", javascript: "js", bash: "sh", shell: "sh", yml: "yaml" };

export function withoutCiCommands(script) {
  const isCovered = (line) =>
    line
      .replace(/\s+#.*/, "")
      .split("&&")
      .every((command) => COVERED_BY_CI.test(command.trim()));
  return script
    .split("\n")
    .filter((line) => !isCovered(line))
    .join("\n");
}

function runTypeScript(folder, name, code) {
  const { outputText } = ts.transpileModule(code, { compilerOptions: { target: "ES2022", module: "ES2022" } });
  const compiled = name.replace(/\.ts$/, ".js");
  writeFiles(folder, { [compiled]: outputText });
  return node([compiled], folder);
}

function runShell(folder, _, code) {
  const PATH = join(folder, "node_modules/.bin") + delimiter + process.env.PATH;
  return spawn("bash", ["-euo", "pipefail", "-c", withoutCiCommands(code)], folder, {
    PATH,
    npm_config_offline: "true",
  });
}

const RUNNERS = {
  ts: runTypeScript,
  js: (folder, name) => node([name], folder),
  yaml: (folder, name) => node([BIN, "fit", name], folder),
  sh: runShell,
};

export function codeBlocks(markdown) {
  const fences = markdown.matchAll(/^( *)(`{3,}|~{3,})(\S*).*\n([^]*?)^\1\2 *$/gm);
  const blocks = [...fences].map(({ 1: indent, 3: label, 4: body, index }) => ({
    language: ALIASES[label] ?? label,
    code: body.replace(new RegExp(`^${indent}`, "gm"), ""),
    line: markdown.slice(0, index).split("\n").length,
  }));
  return blocks.filter(({ language }) => !NOT_CODE.includes(language));
}

/** Gives each block's standard output, and throws at the first that fails. */
export function runCodeBlocks(blocks) {
  const folder = application();
  for (const name of ["recipes", "examples"]) cpSync(join(ROOT, name), join(folder, name), { recursive: true });
  link(join(ROOT, "bin"), join(folder, "bin"));
  return blocks.map(({ language, code, line }) => {
    if (!RUNNERS[language])
      throw new Error(`Label the block at line ${line}: ${[...Object.keys(RUNNERS), ...NOT_CODE]}.`);
    const name = /^(?:#|\/\/) ([\w-]+\.\w+)\n/.exec(code)?.[1] ?? `line-${line}.${language}`;
    writeFiles(folder, { [name]: code });
    const { code: status, stdout, stderr } = RUNNERS[language](folder, name, code);
    if (status !== 0) throw new Error(`The ${language} block at line ${line} exited with ${status}:\n${stderr}`);
    return stdout;
  });
}
