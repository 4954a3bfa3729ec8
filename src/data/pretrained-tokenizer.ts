import { existsSync } from "node:fs";
import { join, resolve } from "node:path";
import { Template } from "@huggingface/jinja";
import { Tokenizer as LibraryTokenizer } from "@huggingface/tokenizers";
import { z } from "zod";
import { readTextFile } from "../io/index.js";
import { isRecord, readJsonObject } from "../io/json.js";
import { messageOf, UsageError } from "../support/errors.js";
import { parseOptions } from "../support/options.js";
import type { ChatMessage, Tokenizer } from "./tokenizer.js";

export const TOKENIZER_FILE = "tokenizer.json";
export const TOKENIZER_CONFIG_FILE = "tokenizer_config.json";
export const SPECIAL_TOKENS_FILE = "special_tokens_map.json";
export const TEMPLATE_FILE = "chat_template.jinja";
const MAX_TOKENIZER_BYTES = 256 * 2 ** 20;
const MAX_TEMPLATE_BYTES = 2 ** 20;

/** The part of the library that we use. Its own declarations do not resolve under Node's module rules. */
interface Codec {
  encode(text: string, options: { add_special_tokens: boolean }): { ids: number[] };
  decode(ids: number[], options: { skip_special_tokens: boolean; clean_up_tokenization_spaces: boolean }): string;
  token_to_id(token: string): number | undefined;
  id_to_token(id: number): string | undefined;
  model: { vocab: string[] };
}

const chatSchema = z.array(z.looseObject({ role: z.string(), content: z.string() })).min(1);

function readCodec(folder: string, settings: object): Codec {
  const path = join(folder, TOKENIZER_FILE);
  if (!existsSync(path)) {
    const older = ["tokenizer.model", "vocab.json"].find((name) => existsSync(join(folder, name)));
    const fix = older
      ? `${older} is not read: in Python, AutoTokenizer.from_pretrained(folder).save_pretrained(folder) converts it.`
      : "Copy it from the folder of the original model.";
    throw new UsageError(`${path} is missing. ${fix}`);
  }
  const description = readJsonObject(path, MAX_TOKENIZER_BYTES);
  try {
    return new LibraryTokenizer(description, settings) as unknown as Codec;
  } catch (error) {
    throw new UsageError(`${path} is not a tokenizer that can be used (${messageOf(error)}). Copy it again.`);
  }
}

/** The tokenizer.json of a Hugging Face folder, with its special tokens and its chat template. */
export class PretrainedTokenizer implements Tokenizer {
  static readonly options = z.strictObject({
    path: z.string().min(1).meta({ path: true }).describe("A folder that holds tokenizer.json."),
  });

  readonly folder: string;
  readonly vocabSize: number;
  readonly eosTokenId?: number;
  readonly #codec: Codec;
  readonly #settings: Record<string, unknown>;
  /** "eos_token" and its like, which templates refer to. */
  readonly #specialTokens: Record<string, string> = {};

  constructor(options: z.input<typeof PretrainedTokenizer.options>) {
    const { path } = parseOptions("PretrainedTokenizer", PretrainedTokenizer.options, options);
    const optional = (name: string) => (existsSync(join(path, name)) ? readJsonObject(join(path, name)) : {});
    this.folder = resolve(path);
    this.#settings = { ...optional(SPECIAL_TOKENS_FILE), ...optional(TOKENIZER_CONFIG_FILE) };
    this.#codec = readCodec(path, this.#settings);
    this.vocabSize = this.#codec.model.vocab.length;
    for (const [key, value] of Object.entries(this.#settings)) {
      const token = isRecord(value) ? value.content : value;
      if (key.endsWith("_token") && typeof token === "string") this.#specialTokens[key] = token;
    }
    this.eosTokenId = this.#codec.token_to_id(this.#specialTokens.eos_token);
  }

  /** `addSpecialTokens` adds what the model expects around a whole text, such as a first token. */
  encode(text: string, { addSpecialTokens = false } = {}): number[] {
    return this.#codec.encode(text, { add_special_tokens: addSpecialTokens }).ids;
  }

  /** Ids without a token, which a model with a padded vocabulary can produce, are left out. */
  decode(ids: ArrayLike<number>, { skipSpecialTokens = false } = {}): string {
    const known = Array.from(ids).filter((id) => this.#codec.id_to_token(id) !== undefined);
    if (known.length === 0) return "";
    return this.#codec.decode(known, { skip_special_tokens: skipSpecialTokens, clean_up_tokenization_spaces: false });
  }

  /** A conversation as the text that the model was tuned on. It has its special tokens, so encode it without more. */
  applyChatTemplate(messages: readonly ChatMessage[], { addGenerationPrompt = true } = {}): string {
    if (!chatSchema.safeParse(messages).success) {
      throw new UsageError('A chat is a list of messages, such as [{ role: "user", content: "Hello" }].');
    }
    const { source, path } = this.#template();
    try {
      return new Template(source).render({
        ...this.#specialTokens,
        messages,
        add_generation_prompt: addGenerationPrompt,
      });
    } catch (error) {
      throw new UsageError(`The chat template in ${path} failed: ${messageOf(error)}`, { cause: error });
    }
  }

  #template(): { source: string; path: string } {
    const path = join(this.folder, TEMPLATE_FILE);
    if (existsSync(path)) return { source: readTextFile(path, { maxBytes: MAX_TEMPLATE_BYTES }), path };
    const saved = this.#settings.chat_template;
    const source: unknown = Array.isArray(saved) ? saved.find((one) => one?.name === "default")?.template : saved;
    if (typeof source === "string") return { source, path: join(this.folder, TOKENIZER_CONFIG_FILE) };
    throw new UsageError(
      `${this.folder} has no chat template, in ${TEMPLATE_FILE} or ${TOKENIZER_CONFIG_FILE}. Give a plain prompt instead.`,
    );
  }
}
