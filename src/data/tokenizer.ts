import { createHash } from "node:crypto";

export interface ChatMessage {
  role: string;
  content: string;
}

export interface ChatOptions {
  /** Whether to end with the opening of the model's answer. True by default. */
  addGenerationPrompt?: boolean;
  /** Further values for the template, such as `tools` or `enable_thinking`. */
  variables?: Record<string, unknown>;
}

export interface Tokenizer {
  readonly vocabSize: number;
  /** Where there is one, it ends each document of a JSON Lines corpus. */
  readonly eosTokenId?: number;
  /** Any text that tells its vocabulary from others. Checkpoints hold it, and refuse another tokenizer. */
  readonly fingerprint?: string;
  /** Adds no special tokens unless asked: a long text is encoded in pieces. */
  encode(text: string, options?: { addSpecialTokens?: boolean }): ArrayLike<number>;
  decode(ids: ArrayLike<number>, options?: { skipSpecialTokens?: boolean }): string;
  /** A conversation as one text, up to where the model's answer starts. */
  applyChatTemplate?(messages: readonly ChatMessage[], options?: ChatOptions): string;
}

/** Each byte of UTF-8 is a token. */
export class ByteTokenizer implements Tokenizer {
  readonly vocabSize = 256;

  encode(text: string): number[] {
    const bytes = Buffer.from(text);
    const ids = new Array<number>(bytes.length);
    for (let index = 0; index < bytes.length; index++) ids[index] = bytes[index];
    return ids;
  }

  /** Ids above 255, which a model with a padded vocabulary can produce, read as U+FFFD like any invalid byte. */
  decode(ids: ArrayLike<number>): string {
    return Buffer.from(Array.from(ids, (id) => Math.min(id, 255))).toString();
  }
}

const PROBE = " The whale's  jaw, in 1851.\n\nIt rose; Naïve 鯨!";

/** What a checkpoint holds of a tokenizer, to refuse one that would give other ids: its vocabulary and its rules. */
export function tokenizerIdentity(tokenizer: Tokenizer): string {
  if (tokenizer instanceof ByteTokenizer && tokenizer.vocabSize === 256) return "bytes";
  const hash = createHash("sha256").update(tokenizer.fingerprint ?? "");
  for (const word of PROBE.split(/(?= )/)) {
    try {
      hash.update(`${Array.from(tokenizer.encode(word, { addSpecialTokens: true }))};`);
    } catch {
      // A tokenizer for a small alphabet may refuse a word. That tells it apart too.
    }
  }
  return `${tokenizer.vocabSize} tokens (${hash.digest("hex").slice(0, 12)})`;
}
