import type * as tf from "@tensorflow/tfjs";
import { canReplay, TokenReplay } from "../backend/replay.js";
import { interceptor } from "../graph/intercept.js";
import { TokenBuffer } from "../nn/index.js";

export interface LayerCache {
  keys: TokenBuffer;
  values: TokenBuffer;
}

/** What a decoder has read so far. It belongs to one generation, so several can share a model. */
export class DecoderCache {
  readonly #layers: LayerCache[] = [];
  #replay?: TokenReplay;
  /** Once a recording has failed or gone out of date, the next one probably would too. */
  #isWorthRecording = true;

  get length(): number {
    return this.#layers[0]?.keys.length ?? 0;
  }

  layer(index: number): LayerCache {
    return (this.#layers[index] ??= { keys: new TokenBuffer(), values: new TokenBuffer() });
  }

  /**
   * Runs `step`, which reads one more token into every layer, or replays it from the token before.
   * `isPure` tells whether it does nothing but call kernels.
   */
  readToken(inputs: tf.Tensor[], step: (inputs: tf.Tensor[]) => tf.Tensor, isPure: () => boolean): tf.Tensor {
    const isPossible = this.#layers[0]?.keys.hasRoom && canReplay() && !interceptor.value;
    if (isPossible && this.#replay?.suits(inputs)) {
      const hidden = this.#replay.next(inputs);
      for (const { keys, values } of this.#layers) keys.length = ++values.length;
      return hidden;
    }
    if (isPossible) this.#isWorthRecording &&= !this.#replay && isPure();
    this.forgetReplay();
    if (!isPossible || !this.#isWorthRecording) return step(inputs);
    const replay = new TokenReplay(inputs);
    try {
      return replay.record(step);
    } finally {
      this.#isWorthRecording = replay.isRecorded;
      if (replay.isRecorded) this.#replay = replay;
      else replay.dispose();
    }
  }

  /** A replay counts positions itself, so it cannot go on after tokens that were read in another way. */
  forgetReplay(): void {
    this.#replay?.dispose();
    this.#replay = undefined;
  }

  clear(): void {
    this.forgetReplay();
    for (const { keys, values } of this.#layers.splice(0)) {
      keys.dispose();
      values.dispose();
    }
  }
}
