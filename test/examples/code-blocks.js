/** The only commands that are left out: .ci/run installs the project and runs these scripts itself. */
const COVERED_BY_CI = /^npm (install( [^\s;|&]+)*|start|test)(\s+#.*)?$/;
const NOT_CODE = ["text", "json"];

export function codeBlocks(markdown) {
  const fences = markdown.matchAll(/^( *)(`{3,}|~{3,})(\S*).*\n([^]*?)^\1\2 *$/gm);
  const blocks = [...fences].map(({ 1: indent, 3: language, 4: body, index }) => ({
    language,
    code: body.replace(new RegExp(`^${indent}`, "gm"), ""),
    line: markdown.slice(0, index).split("\n").length,
  }));
  return blocks.filter(({ language }) => !NOT_CODE.includes(language));
}

export const commandsOf = (script) =>
  script
    .trim()
    .split("\n")
    .filter((line) => !COVERED_BY_CI.test(line));
