/** The library's normalizers, but for those whose results differ from transformers' outside ASCII. */
import { stepsOf, type Step } from "./definition.js";
import { libraryPart } from "./library.js";

export type Normalize = (text: string) => string;

const CONTROL = /(?![\t\n\r])[\p{Cc}\p{Cf}\p{Co}\uFFFD]/gu;
const CHINESE =
  /[\u3400-\u4DBF\u4E00-\u9FFF\uF900-\uFAFF\u{20000}-\u{2A6DF}\u{2A700}-\u{2B81F}\u{2B920}-\u{2CEAF}\u{2F800}-\u{2FA1F}]/gu;

/** Letter by letter: toLowerCase alone would give a word's last Σ its final form. */
const lowercase: Normalize = (text) => text.replaceAll("Σ", "σ").toLowerCase();

function bert(step: Step): Normalize {
  return (text) => {
    if (step.clean_text) text = text.replace(CONTROL, "").replace(/\p{White_Space}/gu, " ");
    if (step.handle_chinese_chars) text = text.replace(CHINESE, " $& ");
    if (step.strip_accents ?? step.lowercase) text = text.normalize("NFD").replace(/\p{Mn}/gu, "");
    return step.lowercase ? lowercase(text) : text;
  };
}

/** A character with its combining marks. Intl.Segmenter finds the same short ones, in quadratic time. */
const GRAPHEME =
  /\r\n|[^\p{Cc}\p{Cf}\p{Zl}\p{Zp}](?:[\p{Grapheme_Extend}\p{Mc}\p{Emoji_Modifier}\u0E33\u0EB3]|\u200D)*|./gsu;
const LONGEST_GRAPHEME_BYTES = 5;

/** SentencePiece's table of replacements: a double-array trie over UTF-8, and then the texts, each ended by a zero. */
function precompiled(step: Step): Normalize {
  const table = Buffer.from(String(step.precompiled_charsmap ?? ""), "base64");
  if (table.length === 0) return (text) => text;
  const textsStart = 4 + table.readUInt32LE(0);
  const unitAt = (node: number) => (8 + 4 * node <= textsStart ? table.readUInt32LE(4 + 4 * node) : 0);
  const offsetOf = (unit: number) => (unit >>> 10) << ((unit & 0x200) >>> 6);

  function lookUp(text: string): string | undefined {
    let node = offsetOf(unitAt(0));
    for (const byte of Buffer.from(text)) {
      node ^= byte;
      const unit = unitAt(node);
      if (byte === 0 || (unit & 0x800000ff) !== byte) return undefined;
      node ^= offsetOf(unit);
      if (!(unit & 0x100)) continue;
      const start = textsStart + (unitAt(node) & 0x7fffffff);
      return table.toString("utf8", start, table.indexOf(0, start));
    }
    return undefined;
  }

  const characters = new Map<string, string>();
  function replaceCharacter(character: string): string {
    if (!characters.has(character)) characters.set(character, lookUp(character) ?? character);
    return characters.get(character)!;
  }

  return (text) =>
    text.replace(GRAPHEME, (grapheme) => {
      if (grapheme.length === 1) return replaceCharacter(grapheme);
      const whole = Buffer.byteLength(grapheme) <= LONGEST_GRAPHEME_BYTES ? lookUp(grapheme) : undefined;
      return whole ?? Array.from(grapheme, replaceCharacter).join("");
    });
}

function normalizerOf(step: Step): Normalize {
  if (step.type === "BertNormalizer") return bert(step);
  if (step.type === "Lowercase") return lowercase;
  if (step.type === "Precompiled") return precompiled(step);
  return libraryPart("normalizer", step);
}

export function buildNormalizer(config: Step | null): Normalize {
  const steps = stepsOf(config).map(normalizerOf);
  return (text) => steps.reduce((result, step) => result && step(result), text);
}
