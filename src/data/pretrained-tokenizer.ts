import { createHash } from "node:crypto";
import { join, resolve } from "node:path";
import { gunzipSync, gzipSync } from "node:zlib";
import { z } from "zod";
import { readTextFile, writeFileAtomic } from "../io/index.js";
import { removeFile } from "../io/remove.js";
import { messageOf, UsageError } from "../support/errors.js";
import { parseOptions } from "../support/options.js";
import type { State } from "../support/state.js";
import type { ChatMessage, ChatOptions, Tokenizer } from "./tokenizer.js";
import { ChatTemplate } from "./tokenizers/chat-template.js";
import { Codec } from "./tokenizers/codec.js";
import type { TokenizerSource } from "./tokenizers/definition.js";
import { ADDED_TOKENS_FILE, MAX_TEMPLATE_BYTES, readTokenizerFolder } from "./tokenizers/folder.js";
import { SPECIAL_TOKENS_FILE, TEMPLATE_FILE, TOKENIZER_CONFIG_FILE } from "./tokenizers/folder.js";
import { framesOf, truncatedLengths, type Frame } from "./tokenizers/frames.js";
import { MAX_TOKENIZER_BYTES, TOKENIZER_FILE } from "./tokenizers/vocabulary-files.js";

const STATE_VERSION = 1;
/** transformers writes 1e30 as the model_max_length of a tokenizer that has none. */
const NO_LIMIT = 1e9;

/** One text or a pair, as a model takes it. */
export interface EncodedInput {
  inputIds: number[];
  /** 1 in the second text of a pair, for a model that tells the two apart. Otherwise 0. */
  tokenTypeIds: number[];
  /** Whether tokens were cut to fit `maxLength`. */
  truncated: boolean;
}

/** A broken file can fail in any step, and only the file is at fault. */
function usable<T>(owner: string, build: () => T): T {
  try {
    return build();
  } catch (error) {
    if (error instanceof UsageError) throw error;
    throw new UsageError(`${owner} is not a tokenizer that can be used (${messageOf(error)}). Copy it again.`);
  }
}

/** The tokenizer of a Hugging Face folder, with its special tokens and its chat template. */
export class PretrainedTokenizer implements Tokenizer {
  static readonly options = z.strictObject({
    path: z
      .string()
      .min(1)
      .meta({ path: true, hub: "tokenizer" })
      .describe(
        "A name on the hub, or a folder that holds tokenizer.json, or vocab.txt, or vocab.json and merges.txt.",
      ),
    revision: z
      .string()
      .min(1)
      .optional()
      .describe("The branch, tag or commit of a name on the hub. By default, main."),
    chatTemplate: z
      .string()
      .min(1)
      .optional()
      .meta({ path: true })
      .describe("A Jinja file to use in place of the folder's chat template."),
  });

  /** @internal The hub is in a higher layer, so the package's entry puts it here. */
  static findFolder: (path: string, revision?: string) => string = (path) => path;

  /** Where it was first read from. Nothing is read from there later. */
  readonly folder: string;
  readonly vocabSize: number;
  readonly bosTokenId?: number;
  readonly eosTokenId?: number;
  readonly padTokenId?: number;
  /** The most tokens that the model takes, where the tokenizer's files say so. */
  readonly modelMaxLength?: number;
  /** @internal */
  readonly source: TokenizerSource;
  /** @internal */
  readonly codec: Codec;
  /** @internal */
  readonly template?: ChatTemplate;
  readonly #frames: { single: Frame; pair: Frame };
  #packed?: string;
  #fingerprint?: string;

  constructor(options: z.input<typeof PretrainedTokenizer.options>);
  /** @internal */
  constructor(options: z.input<typeof PretrainedTokenizer.options>, source?: TokenizerSource);
  constructor(options: z.input<typeof PretrainedTokenizer.options>, source?: TokenizerSource) {
    const given = parseOptions("PretrainedTokenizer", PretrainedTokenizer.options, options);
    const { chatTemplate } = given;
    const path = source ? given.path : PretrainedTokenizer.findFolder(given.path, given.revision);
    const owner = join(path, TOKENIZER_FILE);
    this.folder = resolve(path);
    this.source = source ?? usable(owner, () => readTokenizerFolder(path));
    const { definition, settings } = this.source;
    if (chatTemplate) settings.chat_template = readTextFile(chatTemplate, { maxBytes: MAX_TEMPLATE_BYTES });
    this.codec = usable(owner, () => new Codec(definition, settings.split_special_tokens === true));
    this.#frames = usable(owner, () => framesOf(definition.post_processor));
    this.vocabSize = this.codec.tokens.length;

    const named = Object.entries(settings).filter(
      ([key, value]) => key.endsWith("_token") && typeof value === "string",
    );
    const specialTokens = Object.fromEntries(named) as Record<string, string>;
    this.bosTokenId = this.codec.idOf(specialTokens.bos_token);
    this.eosTokenId = this.codec.idOf(specialTokens.eos_token);
    this.padTokenId = this.codec.idOf(specialTokens.pad_token);
    const limit = settings.model_max_length ?? settings.max_len;
    if (typeof limit === "number" && limit < NO_LIMIT) this.modelMaxLength = limit;
    const saved = settings.chat_template;
    const template: unknown = Array.isArray(saved) ? saved.find((one) => one?.name === "default")?.template : saved;
    if (typeof template === "string") this.template = new ChatTemplate(template, specialTokens, chatTemplate ?? path);
  }

  /** Rebuilds a tokenizer from `toState()`, with no need of its folder. */
  static fromState(state: State): PretrainedTokenizer {
    if (state.version !== STATE_VERSION) {
      throw new UsageError(`The saved tokenizer has version ${state.version}, not ${STATE_VERSION}. Update Trencadis.`);
    }
    const packed = String(state.gzip);
    const unpack = () => gunzipSync(Buffer.from(packed, "base64"), { maxOutputLength: MAX_TOKENIZER_BYTES });
    return usable("The checkpoint's tokenizer", () => {
      const tokenizer = new PretrainedTokenizer({ path: String(state.folder) }, JSON.parse(unpack().toString()));
      tokenizer.#packed = packed;
      return tokenizer;
    });
  }

  /** The whole tokenizer, for a checkpoint. */
  toState(): State {
    this.#packed ??= gzipSync(JSON.stringify(this.source), { level: 3 }).toString("base64");
    return { version: STATE_VERSION, folder: this.folder, gzip: this.#packed };
  }

  /** A hash of the token at each id. It is the same however the files were saved. */
  get fingerprint(): string {
    return (this.#fingerprint ??= createHash("sha256").update(JSON.stringify(this.codec.tokens)).digest("hex"));
  }

  /** `addSpecialTokens` adds what the model expects around a whole text, such as a first token. */
  encode(text: string, { addSpecialTokens = false } = {}): number[] {
    return addSpecialTokens ? this.encodeInput(text).inputIds : this.#encode(text);
  }

  /** One text or a pair, with its special tokens. Past `maxLength` tokens in all, the longer text is cut first. */
  encodeInput(text: string, { pair, maxLength = Infinity }: { pair?: string; maxLength?: number } = {}): EncodedInput {
    const { truncation_side: side, model_input_names: inputs } = this.source.settings;
    const frame = pair === undefined ? this.#frames.single : this.#frames.pair;
    const special = frame.filter(({ part }) => typeof part === "number").length;
    if (!(maxLength > special)) {
      throw new UsageError(
        `maxLength ${maxLength} leaves no room for text beside ${special} special tokens. Raise it.`,
      );
    }
    const texts = [this.#encode(text), this.#encode(pair ?? "")];
    const lengths = truncatedLengths(texts[0].length, texts[1].length, maxLength - special);
    const [A, B] = texts.map((ids, at) =>
      side === "left" ? ids.slice(ids.length - lengths[at]) : ids.slice(0, lengths[at]),
    );
    const parts = frame.map(({ part }) => (typeof part === "number" ? [part] : { A, B }[part]));
    const hasTypes = Array.isArray(inputs) && inputs.includes("token_type_ids");
    const types = parts.map((ids, at) => new Array<number>(ids.length).fill(hasTypes ? frame[at].type : 0));
    return {
      inputIds: ([] as number[]).concat(...parts),
      tokenTypeIds: ([] as number[]).concat(...types),
      truncated: A.length + B.length < texts[0].length + texts[1].length,
    };
  }

  #encode(text: string): number[] {
    if (typeof text === "string") return this.codec.encode(text);
    throw new UsageError(
      `A tokenizer encodes a string, not ${text === null ? "null" : `a value of type ${typeof text}`}.`,
    );
  }

  /** Ids without a token, which a model with a padded vocabulary can produce, are left out. */
  decode(ids: ArrayLike<number>, { skipSpecialTokens = false } = {}): string {
    return this.codec.decode(Array.from(ids).filter((id) => !(skipSpecialTokens && this.codec.specialIds.has(id))));
  }

  /** A conversation as the text that the model was tuned on. It has its special tokens, so encode it without more. */
  applyChatTemplate(messages: readonly ChatMessage[], options?: ChatOptions): string {
    if (this.template) return this.template.render(messages, options).text;
    throw new UsageError(
      `${this.folder} has no chat template, in ${TEMPLATE_FILE} or ${TOKENIZER_CONFIG_FILE}. Give a plain prompt instead.`,
    );
  }

  /** Writes a tokenizer.json and a tokenizer_config.json, which transformers and transformers.js load. */
  savePretrained(folder: string): void {
    const { definition, settings } = this.source;
    const added = Object.fromEntries(definition.added_tokens.map(({ id, ...token }) => [id, token]));
    const config = { ...settings, added_tokens_decoder: added };
    const whole = { version: "1.0", truncation: null, padding: null, ...definition };
    writeFileAtomic(join(folder, TOKENIZER_FILE), JSON.stringify(whole));
    writeFileAtomic(join(folder, TOKENIZER_CONFIG_FILE), `${JSON.stringify(config, null, 2)}\n`);
    // What an earlier tokenizer left would be read as this one's.
    for (const name of [SPECIAL_TOKENS_FILE, ADDED_TOKENS_FILE, TEMPLATE_FILE]) removeFile(join(folder, name));
    if (typeof settings.chat_template === "string")
      writeFileAtomic(join(folder, TEMPLATE_FILE), settings.chat_template);
  }
}
