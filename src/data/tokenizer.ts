export interface ChatMessage {
  role: string;
  content: string;
}

export interface Tokenizer {
  readonly vocabSize: number;
  /** Where there is one, it ends each document of a JSON Lines corpus. */
  readonly eosTokenId?: number;
  /** Adds no special tokens unless asked: a long text is encoded in pieces. */
  encode(text: string, options?: { addSpecialTokens?: boolean }): ArrayLike<number>;
  decode(ids: ArrayLike<number>, options?: { skipSpecialTokens?: boolean }): string;
  /** A conversation as one text, up to where the model's answer starts. */
  applyChatTemplate?(messages: readonly ChatMessage[]): string;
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
