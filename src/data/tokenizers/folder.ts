/** Puts a folder's tokenizer files together as transformers' AutoTokenizer does. */
import { existsSync } from "node:fs";
import { join } from "node:path";
import { readTextFile } from "../../io/index.js";
import { isRecord, readJsonObject } from "../../io/json.js";
import { UsageError } from "../../support/errors.js";
import { chooseClass } from "./classes.js";
import { idsByToken, type AddedToken, type Definition, type Settings, type TokenizerSource } from "./definition.js";
import { templateProcessor } from "./frames.js";
import { CONVERT_IN_PYTHON, readVocabulary, TOKENIZER_FILE } from "./vocabulary-files.js";

export const TOKENIZER_CONFIG_FILE = "tokenizer_config.json";
export const SPECIAL_TOKENS_FILE = "special_tokens_map.json";
export const ADDED_TOKENS_FILE = "added_tokens.json";
export const TEMPLATE_FILE = "chat_template.jinja";
export const MAX_TEMPLATE_BYTES = 2 ** 20;

/** In the order in which those that the vocabulary lacks get their ids. */
const NAMED_TOKENS = ["bos", "eos", "unk", "sep", "pad", "cls", "mask"].map((name) => `${name}_token`);
/** Settings that are applied here, or that point at files and code which a saved folder does not have. */
const SPENT =
  /^(added_tokens_decoder|extra_special_tokens|auto_map|backend|is_local|local_files_only|name_or_path|.*_file)$/;

type Declared = Partial<AddedToken> & { content: string };

function declared(value: unknown): Declared[] {
  if (typeof value === "string") return value ? [{ content: value }] : [];
  return isRecord(value) && typeof value.content === "string" && value.content ? [value as Declared] : [];
}

const byId = (a: Declared, b: Declared): number => Number(a.id) - Number(b.id);

/** Gives each token its id: the vocabulary's, or the next that is free. Of two with one text, the later's flags hold. */
function numbered(tokens: Declared[], vocabulary: Map<string, number>): AddedToken[] {
  const added = new Map<string, AddedToken>();
  let next = 0;
  for (const id of vocabulary.values()) next = Math.max(next, id + 1);
  for (const { content, special = false, normalized = !special, single_word, lstrip, rstrip } of tokens) {
    const id = added.get(content)?.id ?? vocabulary.get(content) ?? next++;
    added.set(content, {
      id,
      content,
      single_word: !!single_word,
      lstrip: !!lstrip,
      rstrip: !!rstrip,
      normalized,
      special,
    });
  }
  return [...added.values()].sort(byId);
}

/** The special tokens of a tokenizer_config.json: those with a name, such as eos_token, and the others. */
function specialTokensOf(settings: Settings): { named: Record<string, string>; others: Declared[]; all: Declared[] } {
  const extra = settings.extra_special_tokens;
  const all = { ...settings, ...(isRecord(extra) && extra) };
  const keys = [...new Set([...NAMED_TOKENS, ...Object.keys(all).filter((key) => key.endsWith("_token"))])];
  const named = keys.flatMap((key) => declared(all[key]).map((token) => ({ key, token })));
  const listed = Array.isArray(extra) && extra.length > 0 ? extra : settings.additional_special_tokens;
  const others = Array.isArray(listed) ? listed.flatMap(declared) : [];
  return {
    named: Object.fromEntries(named.map(({ key, token }) => [key, token.content])),
    others,
    all: [...named.map(({ token }) => token), ...others],
  };
}

/** Only where there is no tokenizer.json, add_bos_token and add_eos_token say what goes around a text. */
function plainFrame(settings: Settings, named: Record<string, string>, idOf: (token: string) => number) {
  const [first, last] = ["bos", "eos"].map((end) => (settings[`add_${end}_token`] && named[`${end}_token`]) || []);
  const around = (text: string) => [first, text, last].flat() as string[];
  return templateProcessor([around("A")], [around("A"), around("B")], idOf);
}

export function readTokenizerFolder(folder: string): TokenizerSource {
  const optional = (name: string) => (existsSync(join(folder, name)) ? readJsonObject(join(folder, name)) : {});
  const { saved, path, isBare } = readVocabulary(folder);
  const [config, own] = [optional("config.json"), optional(TOKENIZER_CONFIG_FILE)];
  const namedClass = own.tokenizer_class ?? config.tokenizer_class;
  const guess = isBare && !config.model_type ? (saved.model.merges ? "GPT2Tokenizer" : "BertTokenizer") : undefined;
  const [className, builder] = chooseClass(namedClass ?? guess, config.model_type, saved);
  if (isBare && !builder) {
    const kind = namedClass ?? `the tokenizer of ${config.model_type}`;
    throw new UsageError(
      `${folder} has no ${TOKENIZER_FILE}, and ${kind} cannot be built from ${path}. ${CONVERT_IN_PYTHON}`,
    );
  }

  // added_tokens_decoder took the place of two older files.
  const decoder = isRecord(own.added_tokens_decoder) ? own.added_tokens_decoder : undefined;
  const given = { ...builder?.defaults, ...own, ...(!decoder && optional(SPECIAL_TOKENS_FILE)) };
  const { named, others, all: special } = specialTokensOf(given);
  const isSpecial = (content: string) => special.some((token) => token.content === content);
  const inFile = [saved.added_tokens].flat().flatMap(declared);
  const listed = decoder
    ? Object.entries(decoder).flatMap(([id, token]) => declared(token).map((one) => ({ ...one, id: Number(id) })))
    : Object.entries(optional(ADDED_TOKENS_FILE))
        .filter(([content]) => !inFile.some((token) => token.content === content))
        .map(([content, id]): Declared => ({ content, id: Number(id), special: isSpecial(content) }));
  const tokens = [...(builder && decoder ? [] : inFile), ...listed].sort(byId);
  const missing = special.filter(({ content }) => !tokens.some((token) => token.content === content));

  const settings: Settings = { ...given, ...named, tokenizer_class: className };
  const steps = builder?.steps(saved, settings) ?? saved;
  const added = numbered(
    [...tokens, ...missing.map((token) => ({ ...token, special: true }))],
    idsByToken(steps.model),
  );
  if (builder) for (const token of added) token.special ||= Object.values(named).includes(token.content);
  const idOf = (content: string) => added.find((token) => token.content === content)!.id;
  const definition: Definition = {
    added_tokens: added,
    normalizer: steps.normalizer,
    pre_tokenizer: steps.pre_tokenizer,
    post_processor:
      builder?.postProcessor?.(named, idOf, settings) ??
      saved.post_processor ??
      (isBare ? plainFrame(settings, named, idOf) : null),
    decoder: steps.decoder,
    model: steps.model,
  };

  for (const key of Object.keys(settings)) if (SPENT.test(key)) delete settings[key];
  settings.additional_special_tokens = others.length > 0 ? others.map(({ content }) => content) : undefined;
  const { truncation } = saved as { truncation?: { direction?: string } | null };
  if (truncation?.direction === "Left") settings.truncation_side ??= "left";
  const template = join(folder, TEMPLATE_FILE);
  if (existsSync(template)) settings.chat_template = readTextFile(template, { maxBytes: MAX_TEMPLATE_BYTES });
  return { definition, settings };
}
