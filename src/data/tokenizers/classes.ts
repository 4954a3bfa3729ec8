/**
 * transformers' tokenizer classes. Each takes only the vocabulary from a folder and builds the other steps itself,
 * from tokenizer_config.json, so a tokenizer.json alone does not say which ids AutoTokenizer gives.
 */
import { stepsOf, type Definition, type Model, type Settings, type Step } from "./definition.js";
import { templateProcessor } from "./frames.js";

type Steps = Omit<Definition, "added_tokens" | "post_processor">;
/** The special tokens' texts, under "eos_token" and its like. */
type Named = Record<string, string>;

export interface TokenizerClass {
  /** The kind of vocabulary that it takes. */
  model: string;
  defaults: Settings;
  steps(saved: Definition, settings: Settings): Steps;
  /** Where this is absent, the post-processor is the saved one. */
  postProcessor?(tokens: Named, idOf: (token: string) => number, settings: Settings): Step;
}

const END_OF_TEXT = "<|endoftext|>";
const SPACE_MARK = "▁";
export const QWEN_WORDS = String.raw`(?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\r\n\p{L}\p{N}]?\p{L}+|\p{N}| ?[^\s\p{L}\p{N}]+[\r\n]*|\s*[\r\n]+|\s+(?!\S)|\s+`;

const ROBERTA_TOKENS = {
  bos_token: "<s>",
  eos_token: "</s>",
  unk_token: "<unk>",
  sep_token: "</s>",
  pad_token: "<pad>",
  cls_token: "<s>",
  mask_token: "<mask>",
};

const bpe = ({ vocab, merges }: Model, hasBytes = false): Model => ({
  type: "BPE",
  dropout: null,
  unk_token: null,
  continuing_subword_prefix: null,
  end_of_word_suffix: null,
  fuse_unk: hasBytes,
  byte_fallback: hasBytes,
  vocab,
  merges,
});

const byteLevel = (addsSpace: unknown, usesRegex = true): Step => ({
  type: "ByteLevel",
  add_prefix_space: addsSpace === true,
  trim_offsets: true,
  use_regex: usesRegex,
});

const byteLevelSteps: TokenizerClass["steps"] = ({ model }, settings) => ({
  normalizer: null,
  pre_tokenizer: byteLevel(settings.add_prefix_space),
  model: bpe(model),
  decoder: byteLevel(true),
});

const bert: TokenizerClass = {
  model: "WordPiece",
  defaults: {
    do_lower_case: true,
    tokenize_chinese_chars: true,
    unk_token: "[UNK]",
    sep_token: "[SEP]",
    pad_token: "[PAD]",
    cls_token: "[CLS]",
    mask_token: "[MASK]",
    model_input_names: ["input_ids", "token_type_ids", "attention_mask"],
  },
  steps: ({ model: { vocab } }, settings) => ({
    normalizer: {
      type: "BertNormalizer",
      clean_text: true,
      handle_chinese_chars: settings.tokenize_chinese_chars,
      strip_accents: settings.strip_accents ?? null,
      lowercase: settings.do_lower_case,
    },
    pre_tokenizer: { type: "BertPreTokenizer" },
    model: {
      type: "WordPiece",
      unk_token: String(settings.unk_token),
      continuing_subword_prefix: "##",
      max_input_chars_per_word: 100,
      vocab,
    },
    decoder: { type: "WordPiece", prefix: "##", cleanup: true },
  }),
  postProcessor: ({ cls_token: cls, sep_token: sep }, idOf) => {
    const first = [cls, "A", sep];
    return templateProcessor([first], [first, ["B", sep]], idOf);
  },
};

const CLASSES: Record<string, TokenizerClass> = {
  BertTokenizer: bert,
  DistilBertTokenizer: { ...bert, defaults: { ...bert.defaults, model_input_names: ["input_ids", "attention_mask"] } },
  GPT2Tokenizer: {
    model: "BPE",
    defaults: { bos_token: END_OF_TEXT, eos_token: END_OF_TEXT, unk_token: END_OF_TEXT },
    steps: byteLevelSteps,
  },
  RobertaTokenizer: {
    model: "BPE",
    defaults: ROBERTA_TOKENS,
    steps: byteLevelSteps,
    postProcessor: ({ cls_token: cls, sep_token: sep }, idOf, settings) => ({
      type: "RobertaProcessing",
      sep: [sep, idOf(sep)],
      cls: [cls, idOf(cls)],
      trim_offsets: settings.trim_offsets !== false,
      add_prefix_space: settings.add_prefix_space === true,
    }),
  },
  XLMRobertaTokenizer: {
    model: "Unigram",
    defaults: { ...ROBERTA_TOKENS, add_prefix_space: true },
    steps({ model: { vocab }, normalizer }, settings) {
      const scheme = settings.add_prefix_space ? "always" : "never";
      const metaspace = { type: "Metaspace", replacement: SPACE_MARK, prepend_scheme: scheme, split: true };
      return {
        normalizer: stepsOf(normalizer).find(({ type }) => type === "Precompiled") ?? null,
        pre_tokenizer: { type: "Sequence", pretokenizers: [{ type: "WhitespaceSplit" }, metaspace] },
        model: { type: "Unigram", unk_id: 3, byte_fallback: false, vocab },
        decoder: metaspace,
      };
    },
    postProcessor: ({ bos_token: bos, eos_token: eos }, idOf) =>
      templateProcessor([[bos, "A", eos]], [[bos, "A", eos, eos, "B", eos]], idOf),
  },
  Qwen2Tokenizer: {
    model: "BPE",
    defaults: { eos_token: END_OF_TEXT, unk_token: END_OF_TEXT, pad_token: END_OF_TEXT },
    steps(saved, settings) {
      const split = { type: "Split", pattern: { Regex: QWEN_WORDS }, behavior: "Isolated", invert: false };
      return {
        ...byteLevelSteps(saved, settings),
        normalizer: { type: "NFC" },
        pre_tokenizer: { type: "Sequence", pretokenizers: [split, byteLevel(settings.add_prefix_space, false)] },
      };
    },
  },
  LlamaTokenizer: {
    model: "BPE",
    defaults: { bos_token: "<s>", eos_token: "</s>", unk_token: "<unk>", legacy: false },
    steps({ model }, settings) {
      const addsSpace = settings.add_prefix_space !== false;
      const scheme = !addsSpace ? "never" : settings.legacy ? "always" : "first";
      const decoders = [
        { type: "Replace", pattern: { String: SPACE_MARK }, content: " " },
        { type: "ByteFallback" },
        { type: "Fuse" },
        ...(addsSpace ? [{ type: "Strip", content: " ", start: 1, stop: 0 }] : []),
      ];
      return {
        normalizer: null,
        pre_tokenizer: { type: "Metaspace", replacement: SPACE_MARK, prepend_scheme: scheme, split: false },
        model: bpe(model, true),
        decoder: { type: "Sequence", decoders },
      };
    },
  },
};

/** The name under which transformers takes a tokenizer.json as it is. */
export const PLAIN_CLASS = "PreTrainedTokenizerFast";

/** AutoTokenizer's class for a folder that names none, by its model_type. */
const USUAL_CLASS: Record<string, string> = {
  bert: "BertTokenizer",
  distilbert: "BertTokenizer",
  roberta: "RobertaTokenizer",
  "xlm-roberta": "XLMRobertaTokenizer",
  gpt2: "GPT2Tokenizer",
  qwen2: "Qwen2Tokenizer",
  qwen3: "Qwen2Tokenizer",
};

/** For these, AutoTokenizer distrusts the class that a folder names. */
const FORCED_CLASS: Record<string, string> = { qwen2: "Qwen2Tokenizer", mistral: PLAIN_CLASS };

const own = <T>(table: Record<string, T>, key: unknown): T | undefined =>
  typeof key === "string" && Object.hasOwn(table, key) ? table[key] : undefined;

/** The class that AutoTokenizer would use. There is none if it would take the saved steps, or one that we lack. */
export function chooseClass(named: unknown, modelType: unknown, saved: Definition): [string, TokenizerClass?] {
  const given = typeof named === "string" ? named.replace(/Fast$/, "") : undefined;
  const name = own(FORCED_CLASS, modelType) ?? given ?? own(USUAL_CLASS, modelType) ?? PLAIN_CLASS;
  const chosen = own(CLASSES, name);
  const isByteLevel = [saved.pre_tokenizer, saved.decoder].flatMap(stepsOf).some(({ type }) => type === "ByteLevel");
  const isMislabelled = chosen?.model !== saved.model.type || (name === "LlamaTokenizer" && isByteLevel);
  return isMislabelled ? [PLAIN_CLASS] : [name, chosen];
}
