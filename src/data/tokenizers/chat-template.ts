import { Template } from "@huggingface/jinja";
import { z } from "zod";
import { messageOf, UsageError } from "../../support/errors.js";
import type { ChatMessage, ChatOptions } from "../tokenizer.js";

const message = z
  .looseObject({ role: z.string() })
  .refine(({ content, tool_calls: calls }) => typeof content === "string" || (content == null && Array.isArray(calls)));
const chatSchema = z.array(message).min(1);

const GENERATION_TAG = /\{%(-?)\s*(end)?generation\s*(-?)%\}/g;
/** Two of Unicode's noncharacters, which are reserved for a program's own use. */
const [OPEN, CLOSE] = ["\uFDD0", "\uFDD1"];

/** A Jinja template that turns a conversation into the text that a model was tuned on. */
export class ChatTemplate {
  /** Whether the template marks the answers itself, with {% generation %}. */
  readonly marksAnswers: boolean;
  #compiled?: Template;

  constructor(
    readonly source: string,
    private readonly specialTokens: Record<string, unknown>,
    private readonly owner: string,
  ) {
    this.marksAnswers = source.search(GENERATION_TAG) >= 0;
  }

  /** The text, and the start and end of each part of it that the template marks as an answer. */
  render(messages: readonly ChatMessage[], options: ChatOptions = {}): { text: string; answers: [number, number][] } {
    if (!chatSchema.safeParse(messages).success) {
      throw new UsageError('A chat is a list of messages, such as [{ role: "user", content: "Hello" }].');
    }
    const marked = this.#run(messages, options);
    if (!this.marksAnswers) return { text: marked, answers: [] };
    const answers: [number, number][] = [];
    const [head, ...rest] = marked.split(OPEN);
    let text = head;
    for (const [answer, ...after] of rest.map((part) => part.split(CLOSE))) {
      answers.push([text.length, text.length + answer.length]);
      text += answer + after.join("");
    }
    return { text, answers };
  }

  #run(messages: readonly ChatMessage[], { addGenerationPrompt = true, variables }: ChatOptions): string {
    try {
      // Each tag becomes another block tag, so that the white space around it is trimmed as before.
      this.#compiled ??= new Template(
        this.source.replace(
          GENERATION_TAG,
          (_, left, end, right) => `{%${left} if true %}${end ? CLOSE : OPEN}{% endif ${right}%}`,
        ),
      );
      const given = { tools: null, documents: null, ...this.specialTokens, ...variables };
      return this.#compiled.render({ ...given, messages, add_generation_prompt: addGenerationPrompt });
    } catch (error) {
      throw new UsageError(`The chat template in ${this.owner} failed: ${messageOf(error)}`, { cause: error });
    }
  }
}
