import { Replayer } from "../backend/replay/replayer.js";
import { TokenBuffer } from "../nn/index.js";

export interface LayerCache {
  keys: TokenBuffer;
  values: TokenBuffer;
}

/** What a decoder has read so far. It belongs to one generation, so several can share a model. */
export class DecoderCache {
  readonly #layers: LayerCache[] = [];
  readonly replayer = new Replayer();

  get length(): number {
    return this.#layers[0]?.keys.length ?? 0;
  }

  /** A replay writes tokens without the buffers' knowledge. */
  set length(length: number) {
    for (const { keys, values } of this.#layers) keys.length = values.length = length;
  }

  /** Whether another token fits without moving the others. */
  get hasRoom(): boolean {
    return this.#layers[0]?.keys.hasRoom ?? false;
  }

  layer(index: number): LayerCache {
    return (this.#layers[index] ??= { keys: new TokenBuffer(), values: new TokenBuffer() });
  }

  clear(): void {
    for (const { keys, values } of this.#layers.splice(0)) {
      keys.dispose();
      values.dispose();
    }
  }
}
