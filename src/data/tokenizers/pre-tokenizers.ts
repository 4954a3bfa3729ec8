/** Splits text into words. The library's versions of these steps know only ASCII classes, or ignore some settings. */
import { stepsOf, type Step } from "./definition.js";
import { libraryPart } from "./library.js";

/** `isFirst` says that nothing, not even an added token, comes before the text. */
export type PreTokenize = (text: string, isFirst: boolean) => string[];

export const WORD_CHARACTER = String.raw`\p{Alphabetic}\p{M}\p{Nd}\p{Pc}\p{Join_Control}`;
const PUNCTUATION = String.raw`\p{P}!-/:-@\[-\x60{-~`;
/** JavaScript's \s has U+FEFF and lacks U+0085. */
const SPACE = String.raw`\p{White_Space}`;
const BYTE_LEVEL_WORDS = String.raw`'s|'t|'re|'ve|'m|'ll|'d| ?\p{L}+| ?\p{N}+| ?[^${SPACE}\p{L}\p{N}]+|${SPACE}+(?![^${SPACE}])|${SPACE}+`;

function matching(source: string): PreTokenize {
  const pattern = new RegExp(source, "gu");
  return (text) => text.match(pattern) ?? [];
}

/** Splits at each match. `behavior` says what becomes of the match itself; `invert` swaps it with the rest. */
function splitting(pattern: RegExp, behavior: unknown, invert = false): PreTokenize {
  return (text) => {
    const words: string[] = [];
    let wasMatch: boolean | undefined;
    function add(part: string, isMatch: boolean): void {
      if (part === "" || (isMatch && behavior === "Removed")) return;
      const joins =
        (behavior === "Contiguous" && isMatch === wasMatch) ||
        (behavior === "MergedWithPrevious" && isMatch && wasMatch === false) ||
        (behavior === "MergedWithNext" && !isMatch && wasMatch);
      if (joins) words[words.length - 1] += part;
      else words.push(part);
      wasMatch = isMatch;
    }
    let end = 0;
    for (const match of text.matchAll(pattern)) {
      add(text.slice(end, match.index), invert);
      add(match[0], !invert);
      end = match.index + match[0].length;
    }
    add(text.slice(end), invert);
    return words;
  };
}

function metaspace(step: Step): PreTokenize {
  const mark = String(step.replacement);
  const scheme = step.prepend_scheme ?? (step.add_prefix_space === false ? "never" : "always");
  return (text, isFirst) => {
    const marked = text.replaceAll(" ", mark);
    const prepends = !marked.startsWith(mark) && (scheme === "always" || (scheme === "first" && isFirst));
    const whole = prepends ? mark + marked : marked;
    return step.split === false ? [whole] : whole.split(mark).map((word, at) => (at > 0 ? mark + word : word));
  };
}

function preTokenizerOf(step: Step): PreTokenize {
  switch (step.type) {
    case "Metaspace":
      return metaspace(step);
    case "BertPreTokenizer":
      return matching(`[^${SPACE}${PUNCTUATION}]+|[${PUNCTUATION}]`);
    case "WhitespaceSplit":
      return matching(`[^${SPACE}]+`);
    case "Whitespace":
      return matching(`[${WORD_CHARACTER}]+|[^${WORD_CHARACTER}${SPACE}]+`);
    case "Digits":
      return splitting(/\p{N}/gu, step.individual_digits ? "Isolated" : "Contiguous");
    case "Punctuation":
      return splitting(new RegExp(`[${PUNCTUATION}]`, "gu"), step.behavior);
    case "Split":
      return splitting(libraryPart("pre_tokenizer", step).pattern, step.behavior, step.invert === true);
  }
  const part = libraryPart("pre_tokenizer", step);
  if (step.type === "ByteLevel") part.pattern = new RegExp(BYTE_LEVEL_WORDS, "gu");
  return (text) => part(text);
}

export function buildPreTokenizer(config: Step | null): PreTokenize {
  const steps = stepsOf(config).map(preTokenizerOf);
  return (text, isFirst) =>
    steps.reduce((words, step) => words.flatMap((word, at) => (word ? step(word, isFirst && at === 0) : [])), [text]);
}
