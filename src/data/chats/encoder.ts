/** Turns a conversation into ids, and finds the ids of its answers. */
import { messageOf, UsageError, warnOnce } from "../../support/errors.js";
import { PretrainedTokenizer } from "../pretrained-tokenizer.js";
import type { ChatMessage, Tokenizer } from "../tokenizer.js";
import type { Chat } from "./records.js";

export interface EncodedChat {
  ids: Int32Array;
  /** 1 at each token of an answer, and at its end token. */
  isAnswer: Uint8Array;
  wasCut: boolean;
}

type Span = [start: number, end: number];

/** Stands in for an answer, to show what the template writes around one. */
const STAND_IN: ChatMessage = { role: "assistant", content: "\uFDD2" };
/** How many characters after an answer its end token may come. */
const CLOSING_LENGTH = 64;

function sharedStart<T>(a: ArrayLike<T>, b: ArrayLike<T>): number {
  let count = 0;
  while (count < a.length && a[count] === b[count]) count++;
  return count;
}

function sharedEnd(a: string, b: string): number {
  let count = 0;
  while (count < a.length && a[a.length - 1 - count] === b[b.length - 1 - count]) count++;
  return count;
}

export class ChatEncoder {
  /** The tokens that have ended answers so far, at which generation must stop. */
  readonly endTokens = new Set<number>();
  readonly #markers: Set<number>;

  constructor(
    private readonly tokenizer: Tokenizer,
    private readonly maxLength: number,
  ) {
    const added = tokenizer instanceof PretrainedTokenizer ? tokenizer.source.definition.added_tokens : [];
    const markers = added.filter(({ content, special }) => special || /^<\|.*\|>$/.test(content)).map(({ id }) => id);
    this.#markers = new Set([...markers, tokenizer.eosTokenId ?? []].flat());
  }

  encode(chat: Chat): EncodedChat {
    const { tokenizer } = this;
    const hasTemplate = tokenizer instanceof PretrainedTokenizer ? tokenizer.template : tokenizer.applyChatTemplate;
    try {
      return hasTemplate ? this.#encodeChat(chat) : this.#encodePlain(chat);
    } catch (error) {
      throw error instanceof UsageError
        ? new UsageError(`${chat.place}: ${messageOf(error)}`, { cause: error })
        : error;
    }
  }

  /** As TRL does for two texts: the prompt as `generate` encodes it, the completion, and the end token. */
  #encodePlain({ plain }: Chat): EncodedChat {
    if (!plain) {
      throw new UsageError(
        "The model has no chat template to turn messages into text. Use an instruction-tuned model, " +
          "give its tokenizer a chatTemplate, or write each record as a prompt text and a completion text.",
      );
    }
    const { eosTokenId: end } = this.tokenizer;
    const encode = (text: string) => Array.from(this.tokenizer.encode(text, { addSpecialTokens: true }));
    const ids = encode(plain.prompt + plain.completion);
    if (end === undefined) warnOnce("The tokenizer has no end token, so the model cannot learn where an answer stops.");
    else if (ids.at(-1) !== end) ids.push(end);
    return this.#cut(ids, [[sharedStart(encode(plain.prompt), ids), ids.length]]);
  }

  #encodeChat(chat: Chat): EncodedChat {
    const template = this.tokenizer instanceof PretrainedTokenizer ? this.tokenizer.template : undefined;
    const marked = template?.marksAnswers
      ? template.render(chat.messages, { addGenerationPrompt: false, variables: chat.variables })
      : undefined;
    const text = marked?.text ?? this.#render(chat, chat.messages);
    const ids = Array.from(this.tokenizer.encode(text));
    const turns = chat.messages.flatMap(({ role }, at) => (role === "assistant" ? at : []));
    const marks = marked?.answers.length === turns.length ? marked.answers : undefined;
    const spans: Span[] = [];
    for (const at of chat.answers) {
      const [start, end] = marks?.[turns.indexOf(at)] ?? this.#findAnswer(chat, at, text);
      // A token that lies across the edge of an answer belongs to the answer, as in transformers.
      const [before, through] = [start, end].map((edge) => this.tokenizer.encode(text.slice(0, edge)));
      const span: Span = [sharedStart(before, ids), Math.min(through.length, sharedStart(through, ids) + 1)];
      if (span[0] >= this.maxLength) break;
      spans.push(span);
      if (at === chat.messages.length - 1) this.#noteEndToken(ids.slice(...span));
    }
    return this.#cut(ids, spans);
  }

  #noteEndToken(answer: number[]): void {
    const last = answer.findLast((id) => this.tokenizer.decode([id]).trim() !== "");
    if (last !== undefined && this.#markers.has(last)) this.endTokens.add(last);
    else warnOnce("The chat template does not end an answer with a special token, so the model cannot learn to stop.");
  }

  #render({ variables }: Chat, messages: ChatMessage[], addGenerationPrompt = false): string {
    return this.tokenizer.applyChatTemplate!(messages, { addGenerationPrompt, variables });
  }

  /** From where generation would start, through the end token. */
  #findAnswer(chat: Chat, at: number, text: string): Span {
    const [before, after] = this.#render(chat, chat.messages.with(at, STAND_IN)).split(STAND_IN.content);
    if (after === undefined)
      throw new UsageError(`The chat template leaves out message ${at + 1}, which is an answer.`);
    const prompt = this.#render(chat, chat.messages.slice(0, at), true);
    // Some templates write earlier turns differently once more follow. Then the answer starts at its own text.
    const opensAnswer =
      text.startsWith(prompt) && sharedStart(prompt, before) === Math.min(prompt.length, before.length);
    const start = opensAnswer ? prompt.length : sharedStart(before, text);
    const end = text.length - sharedEnd(after, text);
    return [start, end + this.#closingLength(text.slice(end, end + CLOSING_LENGTH))];
  }

  /** The length of what follows an answer, through its end token. It is 0 if there is none. */
  #closingLength(following: string): number {
    const id = Array.from(this.tokenizer.encode(following)).find((one) => this.#markers.has(one));
    const token = id === undefined ? "" : this.tokenizer.decode([id]).trim();
    const at = following.indexOf(token);
    return at >= 0 && following.slice(0, at).trim() === "" ? at + token.length : 0;
  }

  #cut(all: number[], answers: Span[]): EncodedChat {
    const ids = Int32Array.from(all.slice(0, this.maxLength));
    const isAnswer = new Uint8Array(ids.length);
    for (const [start, end] of answers) isAnswer.fill(1, start, end);
    return { ids, isAnswer, wasCut: all.length > ids.length };
  }
}
