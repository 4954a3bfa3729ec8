import type { Tokenizer } from "./tokenizer.js";

/** Text that stop texts are matched against. The prompt and special tokens are not shown. */
interface Piece {
  text: string;
  isShown: boolean;
}

/**
 * Turns ids into text as they come. A token is decoded after those before it, because it may be part of a character,
 * and because some tokenizers drop the space at the start of a text.
 */
export class TextStream {
  /** Whether a stop text has appeared. Neither it nor what follows is given out. */
  isStopped = false;
  #context: number[];
  #pending: number[] = [];
  /** What may turn out to be the start of a stop text. As in transformers, one can start in the prompt. */
  #held: Piece[] = [];

  constructor(
    private readonly tokenizer: Tokenizer,
    prompt: readonly number[],
    private readonly stops: readonly string[] = [],
  ) {
    this.#context = [...prompt];
    if (stops.length > 0) this.#held.push({ text: tokenizer.decode(prompt), isShown: false });
  }

  /** The text that `id` completes, which may be empty. */
  push(id: number): string {
    this.#pending.push(id);
    const text = this.#pendingText();
    if (text === "" && this.stops.length > 0 && this.tokenizer.decode([id], { skipSpecialTokens: true }) === "") {
      return this.#release({ text: this.tokenizer.decode([id]), isShown: false });
    }
    if (text === "" || text.endsWith("\uFFFD")) return "";
    this.#context = this.#pending.splice(0);
    return this.#release({ text, isShown: true });
  }

  /** Whatever is still held back. */
  end(): string {
    const last = this.isStopped ? "" : this.#release({ text: this.#pendingText(), isShown: true });
    return this.isStopped ? last : last + this.#take(Infinity);
  }

  #pendingText(): string {
    const decode = (ids: number[]) => this.tokenizer.decode(ids, { skipSpecialTokens: true });
    const [before, after] = [decode(this.#context), decode([...this.#context, ...this.#pending])];
    // One unfinished character makes some decoders garble the whole run of bytes before it.
    return after.startsWith(before) ? after.slice(before.length) : decode(this.#pending);
  }

  #release(added: Piece): string {
    const earlier = this.#held.map(({ text }) => text).join("");
    const text = earlier + added.text;
    this.#held.push(added);
    const found = this.stops
      .map((stop) => text.indexOf(stop, earlier.length - stop.length + 1))
      .filter((at) => at >= 0);
    this.isStopped = found.length > 0;
    if (this.isStopped) return this.#take(Math.min(...found));
    let cut = Math.max(0, text.length - Math.max(0, ...this.stops.map(({ length }) => length)));
    while (cut < text.length && !this.stops.some((stop) => stop.startsWith(text.slice(cut)))) cut++;
    return this.#take(cut);
  }

  /** Removes the first `count` characters that are held, and returns those of them that are shown. */
  #take(count: number): string {
    let shown = "";
    for (const piece of this.#held) {
      const taken = piece.text.slice(0, count);
      if (piece.isShown) shown += taken;
      piece.text = piece.text.slice(taken.length);
      count -= taken.length;
    }
    this.#held = this.#held.filter(({ text }) => text !== "");
    return shown;
  }
}
