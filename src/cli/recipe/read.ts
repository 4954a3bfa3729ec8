import { existsSync, statSync } from "node:fs";
import { createRequire } from "node:module";
import { basename, dirname, join, relative, resolve } from "node:path";
import { CST, type Document, isAlias, isMap, isScalar, isSeq, Lexer, LineCounter, parseDocument } from "yaml";
import type { Node, YAMLMap } from "yaml";
import { UsageError } from "../../support/errors.js";
import { readRecipeText } from "./code-pages.js";
import { canonicalKey, childOf, commandLine, mappingAt, mistake } from "./setting.js";
import type { Mapping, Origin, Scalar, Setting } from "./setting.js";

export const RECIPE_VERSION = 1;
export const LIMITS = { bytes: 256 * 1024, depth: 32, aliases: 100, values: 10_000 };

type Locate = (offset: number) => Origin;

const tooDeep = (origin: Origin) => mistake({ origin }, "", `nested more than ${LIMITS.depth} levels deep.`);
const tooMany = (origin: Origin, what: "aliases" | "values") =>
  mistake({ origin }, "", `a recipe may hold at most ${LIMITS[what]} ${what}, counting what aliases repeat.`);

/** Turns YAML nodes into settings, expanding aliases within the limits. */
class Converter {
  private readonly counts = { aliases: 0, values: 0 };

  constructor(
    private readonly document: Document,
    private readonly locate: Locate,
  ) {}

  private count(what: "aliases" | "values", origin: Origin): void {
    if (++this.counts[what] > LIMITS[what]) throw tooMany(origin, what);
  }

  private originOf(node: unknown): Origin {
    return this.locate((node as Node | null)?.range?.[0] ?? 0);
  }

  convert(node: unknown, depth: number, origin = this.originOf(node)): Setting {
    if (depth > LIMITS.depth) throw tooDeep(origin);
    this.count("values", origin);
    if (isAlias(node)) {
      this.count("aliases", origin);
      const target = node.resolve(this.document);
      if (!target) throw mistake({ origin }, "", `the alias *${node.source} has no anchor &${node.source} before it.`);
      return this.convert(target, depth, origin);
    }
    if (isSeq(node)) return { value: node.items.map((item) => this.convert(item, depth + 1)), origin };
    if (isMap(node)) return { value: this.convertMapping(node, depth + 1), origin };
    return isScalar(node) ? { value: node.value as Scalar, text: node.source, origin } : { value: null, origin };
  }

  private convertMapping(node: YAMLMap, depth: number): Mapping {
    const own = new Map<string, [string, Setting]>();
    const merged: Setting[] = [];
    for (const pair of node.items) {
      const origin = this.originOf(pair.key);
      if (!isScalar(pair.key)) throw mistake({ origin }, "", "a key must be a plain name.");
      const key = String(pair.key.value).trim();
      const setting = this.convert(pair.value, depth, origin);
      const earlier = own.get(canonicalKey(key));
      if (earlier) throw mistake(setting, key, `already set at ${earlier[1].origin.label}. Keep one of the two.`);
      if (key === "<<") merged.push(...(Array.isArray(setting.value) ? setting.value : [setting]));
      else own.set(canonicalKey(key), [key, setting]);
    }
    for (const source of merged) {
      if (!(source.value instanceof Map)) throw mistake(source, "<<", "only mappings can be merged.");
      for (const entry of source.value) if (!own.has(canonicalKey(entry[0]))) own.set(canonicalKey(entry[0]), entry);
    }
    return new Map(own.values());
  }
}

/** The parser recurses, so absurd nesting is refused from the tokens alone. */
function checkBrackets(text: string, origin: Origin): void {
  let depth = 0;
  for (const token of new Lexer().lex(text)) {
    const type = CST.tokenType(token);
    if (type === "flow-seq-start" || type === "flow-map-start") depth++;
    if (type === "flow-seq-end" || type === "flow-map-end") depth--;
    if (depth > LIMITS.depth) throw tooDeep(origin);
  }
}

function parseYaml(text: string, originAt: (line: number) => Origin): Setting {
  checkBrackets(text, originAt(1));
  const lineCounter = new LineCounter();
  const locate: Locate = (offset) => originAt(lineCounter.linePos(offset).line);
  const options = { lineCounter, prettyErrors: false, uniqueKeys: false, schema: "core", resolveKnownTags: false };
  const document = parseDocument(text, { ...options, merge: false });
  const [problem] = [...document.errors, ...document.warnings];
  if (problem) {
    const origin = locate(problem.pos[0]);
    if (problem.code === "RESOURCE_EXHAUSTION") throw tooDeep(origin);
    const reason = problem.code === "MULTIPLE_DOCS" ? "it holds several documents" : problem.message;
    throw mistake({ origin }, "", `not valid YAML for a recipe: ${reason.replace(/\.$/, "")}.`);
  }
  return new Converter(document, locate).convert(document.contents, 0);
}

function missingRecipe(path: string): UsageError {
  const root = dirname(createRequire(import.meta.url).resolve("trencadis/package.json"));
  const shipped = join(root, "recipes", basename(path));
  const hint = existsSync(shipped) ? ` Trencadis comes with one of that name: ${relative(".", shipped)}` : "";
  return new UsageError(`The recipe ${path} does not exist (looked for ${resolve(path)}).${hint}`);
}

/** Reads a YAML or JSON recipe, remembering the line of every key. */
export function readRecipe(path: string): Setting {
  const stats = statSync(path, { throwIfNoEntry: false });
  if (!stats) throw missingRecipe(path);
  if (!stats.isFile()) throw new UsageError(`The recipe ${path} is not a file. Give the path of a YAML file.`);
  if (stats.size > LIMITS.bytes) {
    throw new UsageError(`${path} has ${stats.size} bytes, but a recipe may have at most ${LIMITS.bytes}.`);
  }
  const folder = dirname(resolve(path));
  const text = readRecipeText(path, folder)
    .replace(/\r\n?/g, "\n")
    // Text pasted from a web page often has no-break spaces in its indents and after its keys.
    .replace(/^[ \u00a0-]*(\w+:\u00a0+)?/gm, (start) => start.replaceAll("\u00a0", " "));
  const recipe = parseYaml(text, (line) => ({ label: `${path}:${line}`, folder }));
  if (recipe.value === null) return mappingAt(recipe.origin);
  if (!(recipe.value instanceof Map)) {
    throw mistake(recipe, "", 'a recipe is a mapping with keys such as "trainer", "model" and "data".');
  }
  const version = childOf(recipe, "version");
  if (version && String(version.value) !== String(RECIPE_VERSION)) {
    const problem = `this release reads recipes of version ${RECIPE_VERSION}, not ${version.text ?? "this one"}.`;
    throw mistake(version, "version", `${problem} Upgrade Trencadis, or correct the key.`);
  }
  return recipe;
}

/** A flag's value: a YAML number, boolean, null, [list] or {mapping}, or else the text exactly as typed. */
export function readFlagValue(text: string): Setting {
  const origin = commandLine();
  if (/^\s*[[{]/.test(text)) {
    try {
      return { ...parseYaml(text, () => origin), text };
    } catch (error) {
      // Text may start with a bracket too. An option that wants a list or a mapping will refuse it.
      if (!(error instanceof UsageError)) throw error;
    }
  }
  const value = /^[\w.+~-]+$/.test(text) ? parseDocument(text).contents : undefined;
  return { value: isScalar(value) && text !== "---" ? (value.value as Scalar) : text, text, origin };
}
