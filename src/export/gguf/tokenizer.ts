/** A tokenizer as the keys that llama.cpp reads. */
import type { PretrainedTokenizer } from "../../data/index.js";
import { specialTokensAround } from "../../data/long-text.js";
import { QWEN_WORDS } from "../../data/tokenizers/classes.js";
import { stepsOf, type Definition, type Step } from "../../data/tokenizers/definition.js";
import { buildPreTokenizer } from "../../data/tokenizers/pre-tokenizers.js";
import { UsageError, warnOnce } from "../../support/errors.js";
import type { Value } from "./file.js";

const TOKEN_TYPES = { normal: 1, unknown: 2, control: 3, userDefined: 4, unused: 5, byte: 6 };

const BYTES = { type: "ByteLevel", add_prefix_space: false };
const byRegex = (Regex: string): Step[] => [
  { type: "Split", pattern: { Regex }, behavior: "Isolated", invert: false },
  { ...BYTES, use_regex: false },
];
const LLAMA_3_WORDS = QWEN_WORDS.replace(String.raw`|\p{N}|`, String.raw`|\p{N}{1,3}|`);
const [LEAD, UPPER, LOWER] = [
  String.raw`[^\r\n\p{L}\p{N}]?`,
  String.raw`[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]`,
  String.raw`[\p{Ll}\p{Lm}\p{Lo}\p{M}]`,
];
const TEKKEN_WORDS = String.raw`${LEAD}${UPPER}*${LOWER}+|${LEAD}${UPPER}+${LOWER}*|\p{N}| ?[^\s\p{L}\p{N}]+[\r\n/]*|\s*[\r\n]+|\s+(?!\S)|\s+`;

/** llama.cpp splits text into words by a rule that the file only names. Some also take a known word whole. */
const SPLIT_RULES = [
  { name: "qwen2", steps: byRegex(QWEN_WORDS), takesWholeWords: false },
  { name: "llama-bpe", steps: byRegex(LLAMA_3_WORDS), takesWholeWords: true },
  { name: "dbrx", steps: byRegex(LLAMA_3_WORDS), takesWholeWords: false },
  { name: "tekken", steps: byRegex(TEKKEN_WORDS), takesWholeWords: true },
  { name: "smollm", steps: [{ type: "Digits", individual_digits: true }, BYTES], takesWholeWords: false },
  { name: "gpt-2", steps: [BYTES], takesWholeWords: false },
];
const PROBES = [
  "a 1234567 b12",
  "it's WE'LL I'd",
  "camelCase UPPERCase",
  "(word) .x",
  "a  b \n\n c\t",
  "a.\n/b!\r\n",
  "naïve 鯨 🐋",
];

function splitRule({ pre_tokenizer: own, model }: Definition): string {
  if (model.merges?.length === 0) return "gpt-2";
  const words = (step: Step | null) => PROBES.map((text) => JSON.stringify(buildPreTokenizer(step)(text, true)));
  const wanted = words(own);
  const scored = SPLIT_RULES.map(({ name, steps, takesWholeWords }) => {
    const found = words({ type: "Sequence", pretokenizers: steps });
    const misses = found.filter((one, at) => one !== wanted[at]).length;
    return { name, misses: misses + (takesWholeWords === (model.ignore_merges === true) ? 0 : 0.5) };
  });
  const [best] = scored.sort((a, b) => a.misses - b.misses);
  if (best.misses > 0) {
    warnOnce(
      `llama.cpp has no rule that splits words as this tokenizer does. With the nearest, "${best.name}", some texts get other tokens there.`,
    );
  }
  return best.name;
}

const pairsOf = ({ model }: Definition): string[][] =>
  (model.merges ?? []).map((merge) => (typeof merge === "string" ? merge.split(" ") : merge));

/** llama.cpp's SentencePiece joins first the pair whose token has the highest score, so scores follow the merges. */
function sentencePieceKeys(tokenizer: PretrainedTokenizer, vocabulary: number) {
  const { definition } = tokenizer.source;
  const merges = pairsOf(definition);
  const scores = new Float32Array(vocabulary).fill(-merges.length - 1);
  for (const [rank, pair] of [...merges.entries()].reverse()) scores[tokenizer.codec.idOf(pair.join("")) ?? -1] = -rank;
  const addsSpace = tokenizer.codec.tokens[tokenizer.encode("a")[0]].startsWith("▁");
  if (tokenizer.template && stepsOf(definition.pre_tokenizer).some((step) => step.prepend_scheme === "first")) {
    warnOnce(
      "llama.cpp puts a space after each special token of a chat, which this tokenizer does not. Answers may differ a little.",
    );
  }
  return { model: "llama", pre: "default", scores, add_space_prefix: addsSpace };
}

function vocabularyKeys(tokenizer: PretrainedTokenizer, vocabulary: number): Record<string, Value> {
  const { definition } = tokenizer.source;
  const { model, normalizer, pre_tokenizer: preTokenizer } = definition;
  const changing = stepsOf(normalizer).find(({ type }) => !["NFC", "Prepend", "Replace"].includes(type));
  if (changing) throw new UsageError(`llama.cpp cannot run this tokenizer, which has a ${changing.type} normalizer.`);
  if (model.type === "BPE" && stepsOf(preTokenizer).some(({ type }) => type === "ByteLevel")) {
    return { model: "gpt2", pre: splitRule(definition), merges: pairsOf(definition).map((pair) => pair.join(" ")) };
  }
  if (model.type === "BPE" && model.byte_fallback) return sentencePieceKeys(tokenizer, vocabulary);
  throw new UsageError(
    "A GGUF file needs a BPE tokenizer, over bytes as Qwen's is or with byte fallback as Llama 2's is.",
  );
}

function tokenTypes({ codec, source: { definition, settings } }: PretrainedTokenizer, vocabulary: number): Int32Array {
  const added = new Map(definition.added_tokens.map((token) => [token.id, token]));
  const hasBytes = definition.model.byte_fallback === true;
  return Int32Array.from({ length: vocabulary }, (_, id) => {
    const token = codec.tokens[id];
    if (token === undefined) return TOKEN_TYPES.unused;
    if (hasBytes && /^<0x[0-9A-F]{2}>$/.test(token)) return TOKEN_TYPES.byte;
    if (hasBytes && token === settings.unk_token) return TOKEN_TYPES.unknown;
    if (!added.has(id)) return TOKEN_TYPES.normal;
    return added.get(id)!.special ? TOKEN_TYPES.control : TOKEN_TYPES.userDefined;
  });
}

/** The embedding has `vocabulary` rows, and llama.cpp wants a token for each. */
export function tokenizerKeys(tokenizer: PretrainedTokenizer, vocabulary: number, endTokens: readonly number[]) {
  const [before, after] = specialTokensAround("a", tokenizer);
  // Chat templates print the first as eos_token. The tokens that training added are last in the list, and come next.
  const [eos, eot, eom, ...rest] = new Set([tokenizer.eosTokenId ?? [], endTokens.toReversed()].flat());
  if (rest.length > 0)
    warnOnce(`A GGUF file names three end tokens at most. llama.cpp may not stop at ${rest.join(", ")}.`);
  if (before.length > 1 || after.some((id, at) => at > 0 || id !== eos)) {
    warnOnce("llama.cpp adds at most a first token and an end token to a text, and this tokenizer adds others.");
  }
  const unknown = tokenizer.codec.idOf(String(tokenizer.source.settings.unk_token));
  const special = { bos: before[0] ?? tokenizer.bosTokenId, eos, eot, eom, unknown, padding: tokenizer.padTokenId };
  const ids = Object.entries(special).filter(([, id]) => id !== undefined && id < vocabulary);
  const keys = {
    ...vocabularyKeys(tokenizer, vocabulary),
    tokens: Array.from({ length: vocabulary }, (_, id) => tokenizer.codec.tokens[id] ?? `[PAD${id}]`),
    token_type: tokenTypes(tokenizer, vocabulary),
    ...Object.fromEntries(ids.map(([name, id]) => [`${name}_token_id`, id])),
    add_bos_token: before.length > 0,
    add_eos_token: after.length > 0,
  };
  return {
    ...Object.fromEntries(Object.entries(keys).map(([key, value]) => [`tokenizer.ggml.${key}`, value])),
    "tokenizer.chat_template": tokenizer.template?.source,
  };
}
