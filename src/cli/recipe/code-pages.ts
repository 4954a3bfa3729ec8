import { existsSync } from "node:fs";
import { parseDocument, visit } from "yaml";
import { readTextFile } from "../../io/index.js";
import { UsageError } from "../../support/errors.js";
import { words } from "../../support/words.js";
import { resolvePath } from "./paths.js";

const CODE_PAGES = words(`windows-1252 windows-1250 windows-1251 windows-1253 windows-1254 windows-1257 shift_jis gbk
  big5 euc-kr macintosh`);

/** The values that a code page affects, or undefined if the file is not text in it. */
function decode(path: string, encoding: string): { text: string; values: string[] } | undefined {
  try {
    const [text, values] = [readTextFile(path, { encoding }), [] as string[]];
    visit(parseDocument(text), { Scalar: (_, { value }) => void values.push(String(value)) });
    return { text, values: values.filter((value) => /\P{ASCII}/u.test(value)) };
  } catch {
    return undefined;
  }
}

/**
 * A recipe's text. One that was saved in a code page does not say which, so it is read only if that is settled: by a
 * path in it that names an existing file, or because only its comments depend on it.
 */
export function readRecipeText(path: string, folder: string): string {
  try {
    return readTextFile(path);
  } catch (error) {
    if (!(error instanceof UsageError)) throw error;
    const exists = (value: string) =>
      !value.startsWith("npm:") && existsSync(resolvePath(value.replace(/#\w+$/, ""), { label: path, folder }, ""));
    const readings = CODE_PAGES.flatMap((encoding) => decode(path, encoding) ?? []);
    if (readings[0]?.values.length === 0) return readings[0].text;
    const settled = readings.filter(({ values }) => values.some((value) => value.trim() && exists(value)));
    const found = new Set(settled.map(({ values }) => values.filter((value) => value.trim() && exists(value)).join()));
    if (found.size === 1) return settled[0].text;
    throw error;
  }
}
