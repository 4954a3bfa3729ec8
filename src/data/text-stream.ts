import type { Tokenizer } from "./tokenizer.js";

/**
 * Turns ids into text as they come. A token is decoded after those before it, because it may be part of a character,
 * and because some tokenizers drop the space at the start of a text.
 */
export class TextStream {
  /** Whether a stop text has appeared. Neither it nor what follows is given out. */
  isStopped = false;
  #context: number[];
  #pending: number[] = [];
  /** Text that may turn out to be the start of a stop text. */
  #held = "";

  constructor(
    private readonly tokenizer: Tokenizer,
    prompt: readonly number[],
    private readonly stops: readonly string[] = [],
  ) {
    this.#context = [...prompt];
  }

  /** The text that `id` completes, which may be empty. */
  push(id: number): string {
    this.#pending.push(id);
    const text = this.#pendingText();
    if (text === "" || text.endsWith("\uFFFD")) return "";
    this.#context = this.#pending.splice(0);
    return this.#release(text);
  }

  /** Whatever is still held back. */
  end(): string {
    return this.isStopped ? "" : this.#release(this.#pendingText()) + this.#held;
  }

  #pendingText(): string {
    const decode = (ids: number[]) => this.tokenizer.decode(ids, { skipSpecialTokens: true });
    const [before, after] = [decode(this.#context), decode([...this.#context, ...this.#pending])];
    // One unfinished character makes some decoders garble the whole run of bytes before it.
    return after.startsWith(before) ? after.slice(before.length) : decode(this.#pending);
  }

  #release(added: string): string {
    const text = this.#held + added;
    const found = this.stops.map((stop) => text.indexOf(stop)).filter((at) => at >= 0);
    this.isStopped = found.length > 0;
    let cut = this.isStopped ? Math.min(...found) : 0;
    while (!this.isStopped && cut < text.length && !this.stops.some((stop) => stop.startsWith(text.slice(cut)))) cut++;
    this.#held = this.isStopped ? "" : text.slice(cut);
    return text.slice(0, cut);
  }
}
